//! The release's data directories, backup, session files, tokens, histories and certificates.

use std::fs;
use std::time::{Duration, SystemTime};

use serde_json::{Value, json};
use session_bank::{Bank, BranchId, Error, Token};

use super::fixtures;
use crate::release::wire;
use crate::support::{Running, Scratch, copy_tree, until};

const ACCOUNTS: [&str; 6] = ["Zoë 北京", "ann", "bob", "shared", "vault", "wallet"];
const MAX: i128 = i64::MAX as i128;
const VAULT: i128 = 2 * MAX - 5;
/// The balances once every branch has every write.
const BALANCES: [i128; 6] = [7, 53, 445, 500, VAULT, 40];

/// A copy of the fixtures in `old/`, and their bank's file with ports of its own.
struct OldBank(Scratch);

impl OldBank {
    fn new() -> Self {
        let mut scratch = Scratch::new();
        copy_tree(&fixtures(), &scratch.path("old"));
        let (base, mut file) = (scratch.base_port(), scratch.read("old/bank/bank.json"));
        for id in 1..=3 {
            file = file.replace(&format!(":500{id}"), &format!(":{}", base + id));
        }
        scratch.write("bank.json", &file);
        Self(scratch)
    }

    fn start(&self, id: u32) -> Running {
        self.0.branch(id, &format!("--delay 0 --data-dir old/data/branch-{id}"))
    }

    fn connect(&self) -> Bank {
        Bank::connector().file(self.0.path("bank.json")).connect().unwrap()
    }

    /// The balances of [`ACCOUNTS`] at a branch, and its rights to them.
    fn money(&self, id: u32) -> [[i128; 6]; 2] {
        let address = &self.connect().addresses()[&BranchId(id)];
        let status = ACCOUNTS.map(|account| {
            until("the branch gives its status", || wire::status(address, account).ok())
        });
        [
            status.each_ref().map(|status| status.balance.parse().unwrap()),
            status.each_ref().map(|status| status.rights.parse().unwrap()),
        ]
    }

    /// Waits until all branches have these balances, and rights that add up to them.
    fn wait_for(&self, balances: [i128; 6]) {
        until("every branch has every write and grant", || {
            let branches = [1, 2, 3].map(|id| self.money(id));
            let rights = std::array::from_fn(|at| branches.iter().map(|[_, held]| held[at]).sum());
            (balances == rights && branches.iter().all(|[seen, _]| *seen == balances)).then_some(())
        });
    }

    fn assert_details(&self, id: u32) {
        let get = |key| self.0.customer(&format!("get {key} --account ann --dest {id}")).json();
        assert_eq!(get("address")[0]["recv"][0]["value"], "Zoë's \"loft\", 北京");
        assert_eq!(get("phone")[0]["recv"][0]["value"], "set at branch 2");
    }
}

#[test]
fn each_branch_opens_alone_with_its_balances_rights_and_statements() {
    let bank = OldBank::new();
    let before_the_last_writes = [7, 50, 445, 500, VAULT, 0];
    let stored = [
        (1, [BALANCES, [0, 3, 0, 100, MAX, 40]]),
        (2, [before_the_last_writes, [0, 25, 445, 100, MAX - 5, 0]]),
        (3, [before_the_last_writes, [7, 25, 0, 300, 0, 0]]),
    ];
    for (id, money) in stored {
        // The later starts read what the earlier ones left, after a kill and after a clean stop.
        for stop in [drop, Running::stop, drop] {
            let branch = bank.start(id);
            assert_eq!(bank.money(id), money, "branch {id}");
            let lines = bank.0.customer(&format!("statement --account ann --dest {id}")).json();
            let printed = bank.0.read(&format!("old/statements/branch-{id}.json"));
            assert_has_fields(&lines, &serde_json::from_str(&printed).unwrap());
            stop(branch);
        }
    }
}

/// A later version may print more fields in a line.
#[track_caller]
fn assert_has_fields(lines: &Value, released: &Value) {
    let (lines, released) = (lines.as_array().unwrap(), released.as_array().unwrap());
    assert_eq!(lines.len(), released.len(), "{lines:#?}");
    for (line, released) in lines.iter().zip(released) {
        for (field, value) in released.as_object().unwrap() {
            assert_eq!(&line[field], value, "{field} of {line}");
        }
    }
}

#[test]
fn the_last_writes_arrive_and_all_the_money_can_be_spent() {
    let bank = OldBank::new();
    let _branches = [1, 2, 3].map(|id| bank.start(id));
    bank.wait_for(BALANCES);
    (1..=3).for_each(|id| bank.assert_details(id));
    for words in ["500 --dest 1", "445 --account bob --dest 3", "53 --account ann --dest 2"] {
        bank.0.customer(&format!("withdraw {words}")).says(0, "success");
    }
    bank.wait_for([7, 0, 0, 0, VAULT, 40]);
}

#[test]
fn a_replaced_life_is_stopped_and_an_empty_branch_recovers() {
    let bank = OldBank::new();
    let _peers = [1, 3].map(|id| bank.start(id));
    bank.0.run("branch bank.json --id 2 --data-dir old/replaced/branch-2").says(3, "replaced");
    let _empty = bank.0.branch(2, "--delay 0");
    bank.wait_for(BALANCES);
}

#[test]
fn the_backup_is_restored_whole() {
    let bank = OldBank::new();
    bank.0.run("launcher restore old/whole.backup bank.json --data-dir new").exits(0);
    bank.0.write("bank.json", &bank.0.read("new/bank.json"));
    let _branches = [1, 2, 3].map(|id| bank.0.branch(id, &format!("--data-dir new/branch-{id}")));
    bank.wait_for([7, 50, 420, 500, VAULT, 0]);
    bank.assert_details(3);
}

#[test]
fn a_session_file_settles_its_write_once() {
    let bank = OldBank::new();
    let _branches = [1, 2, 3].map(|id| bank.start(id));
    let resume = |name: &str, command: &str| {
        fs::copy(fixtures().join("sessions").join(name), bank.0.path("me")).unwrap();
        bank.0.customer(&format!("{command} --session me"))
    };
    resume("not-yet-safe.json", "query").says(0, "deposit of 25 at branch 2: it is applied, once");
    resume("cancelled.json", "query")
        .says(0, "withdraw of 460 at branch 2: it was refused: the write was cancelled");
    bank.wait_for(BALANCES);
    for _ in 0..2 {
        assert_eq!(resume("not-applied.json", "query").balances(), [500 - 450]);
    }
    let resolved = resume("not-applied.json", "resolve").json();
    assert_has_fields(
        &resolved,
        &json!([{"money": 450, "reference": "held", "outcome": "applied"}]),
    );
}

#[tokio::test]
async fn a_token_keeps_its_writes_and_its_prepared_payment() {
    let old = OldBank::new();
    let read = |name: &str| fs::read(fixtures().join("tokens").join(name)).unwrap();
    let tokens: [Token; 2] = [
        Token::from_wire(&read("wire.bin")).unwrap(),
        serde_json::from_slice(&read("serde.json")).unwrap(),
    ];
    let (_second, bank) = (old.start(2), old.connect());
    for token in tokens.clone() {
        let mut session = bank.resume(token);
        let read = session.visit(BranchId(2)).set_timeout(Duration::ZERO).balance("wallet").await;
        assert!(matches!(read, Err(Error::Behind { .. })), "{read:?}");
    }
    let _others = [1, 3].map(|id| old.start(id));
    for token in tokens {
        assert_eq!(bank.resume(token).visit(BranchId(2)).balance("wallet").await, Ok(40.into()));
    }
    for _ in 0..2 {
        let prepared = String::from_utf8(read("prepared.json")).unwrap().parse().unwrap();
        assert_eq!(bank.resume(prepared).send().await, Ok(28.into()));
    }
}

#[test]
fn a_history_keeps_its_verdict() {
    let OldBank(scratch) = OldBank::new();
    scratch
        .run("launcher check old/history.jsonl")
        .says(0, "ok: no violation in 6 operations and 3 writes");
    scratch.run("launcher check old/violation.jsonl").says(1, "then read 0 at branch 2");
}

#[test]
fn the_certificates_keep_their_meaning() {
    let OldBank(scratch) = OldBank::new();
    // The release makes none that last longer.
    if SystemTime::now() > humantime::parse_rfc3339("2036-12-30T00:00:00Z").unwrap() {
        return eprintln!("skipped: the release's certificates have expired");
    }
    let start = |id| format!("--tls old/bank --delay 0 --copies 2 --data-dir old/data/branch-{id}");
    let _branches = [1, 2].map(|id| scratch.branch(id, &start(id)));
    scratch.run("launcher certify old/bank --account bob --output bob").exits(0);
    let at_1 = |words: &str| scratch.customer(&format!("{words} --dest 1"));
    for words in [
        "deposit 5 --account ann --tls old/ann",
        "deposit 5 --account bob --tls old/ann",
        "transfer 1 --account ann --to bob --tls old/ann",
        "withdraw 1 --account wallet --tls old/bank",
    ] {
        at_1(words).says(0, "success");
    }
    assert_eq!(at_1("accounts --tls old/ann").balances(), [7, 57]);
    assert_eq!(at_1("query --account bob --tls bob").balances(), [451]);
    at_1("query --account bob --tls old/ann").says(3, "permission denied");
}
