//! What people type and save: numbers with two readings, names that look alike, Windows' encodings.

use crate::certificates::bank_of;
use crate::support::Scratch;

#[test]
fn what_can_be_read_two_ways_is_refused_with_both_readings() {
    let scratch = Scratch::with_bank(1, 0);
    let _branch = scratch.branch(1, "");
    for (words, cause) in [
        ("deposit 25.000", "write 25000 or 25"),
        ("deposit 5 --timeout 1.500s", "write 1500 or 1.5"),
        ("deposit 5 --timeout 1.234s", "write 1234 or 1.2340"),
        ("statement --since 01-02-03", "the year first and in full"),
        ("statement --since 01/02/2026", "the year first and in full"),
        ("statement --since 3M", "min or months"),
        ("statement --since 1.000days", "write 1000 or 1"),
        ("statement --since 2026-03-01T09:30:00", "add its time zone"),
        ("--account ann deposit 5 --account bob", "--account is given twice"),
    ] {
        scratch.customer(words).says(2, cause);
    }
    for words in ["--dest 1 deposit 400.0 --dest 1", "statement --since 2026-03-01T09:30:00.250Z"] {
        scratch.customer(words).exits(0);
    }
    assert_eq!(scratch.customer("accounts").balances(), [400]);

    let branch = r#"{"id": 1, "type": "branch", "balance": 0}"#;
    for entry in [
        r#"{"id": 1, "type": "customer", "events": [{"interface": "deposit", "money": 1.000}]}"#,
        r#"{"type": "settings", "batch": 1.000}"#,
        r#"{"type": "link", "bandwidth": "1.000kB/s"}"#,
    ] {
        scratch.write("in.json", &format!("[{branch}, {entry}]"));
        scratch.run("launcher in.json --simulate").says(2, "1.000 can be read two ways");
    }
}

#[test]
fn a_running_bank_warns_of_names_that_look_the_same_but_tells_no_strangers_name() {
    let scratch = bank_of(1);
    let _branch = scratch.branch(1, "--tls .");
    let run = |words: &str| scratch.customer(&format!("{words} --tls .")).exits(0).err;
    assert_eq!(run("deposit 70 --account Ren\u{e9}e"), "");
    let warning = "warning: \"Rene\\u{301}e\" is another account than \"Ren\\u{e9}e\"\n";
    assert_eq!(run("query --account Rene\u{301}e"), warning);
    assert_eq!(run("deposit 5 --account ann"), "");
    assert_eq!(run("transfer 1 --account ann --to Rene\u{301}e"), warning);
    let event = |name| format!(r#"{{"interface": "query", "account": "{name}"}}"#);
    let events = ["Ren\u{e9}e", "Rene\u{301}e"].map(event).join(",");
    let entries = format!(r#"{{"id": 1, "type": "customer", "events": [{events}]}}"#);
    scratch
        .write("in.json", &format!(r#"[{{"id": 1, "type": "branch", "balance": 0}}, {entries}]"#));
    scratch.run("launcher in.json --simulate -q").says(0, warning);
    assert!(run("accounts").contains("is another account than"));

    scratch.run("launcher certify . --account Ann --output private").exits(0);
    assert_eq!(scratch.customer("query --account Ann --tls private").exits(0).err, "");
}

/// Notepad's choices besides plain UTF-8.
const EDITORS: [fn(&str) -> Vec<u8>; 4] = [
    |text| format!("\u{feff}{text}").into(),
    |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
    |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_be_bytes).collect(),
    |text| encoding_rs::WINDOWS_1252.encode(text).0.into(),
];

#[test]
fn every_kind_of_file_opens_as_windows_editors_save_it() {
    for encode in EDITORS {
        let scratch = bank_of(1);
        let save = |name: &str| {
            let text = scratch.read(name).replace('\n', "\r\n");
            std::fs::write(scratch.path(name), encode(&text)).unwrap();
        };
        let made =
            ["bank.json", "ca.pem", "ca.key", "branch-1.pem", "branch-1.key", "customer.pem"];
        made.into_iter().for_each(save);
        let _branch = scratch.branch(1, "--tls .");
        scratch.run("launcher certify . --account Zoë --output zoe").exits(0);
        scratch.run("launcher certify . --renew --output new").exits(0);
        scratch.customer("deposit 7 --account Zoë --tls zoe --session me --history h").exits(0);
        ["me", "h"].into_iter().for_each(save);
        assert_eq!(scratch.customer("query --account Zoë --tls . --session me").balances(), [7]);
        scratch.run("launcher check h").says(0, "ok: no violation in 1 operation");
    }
}
