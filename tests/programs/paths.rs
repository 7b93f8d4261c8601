//! A path means just that path, and an output that cannot be written is reported.

use std::fs;
use std::os::unix::fs::symlink;

use crate::support::{Ended, Scratch};

const RUN: &str = "launcher input/read_your_writes.json --delay 0 --retry 5ms";

/// Runs a line that holds more than one command.
fn shell(scratch: &Scratch, line: &str) -> Ended {
    scratch.start_with(scratch.command(line), None).wait()
}

#[test]
fn names_that_mean_something_else_to_sqlite_or_to_other_programs_are_just_names() {
    let scratch = Scratch::new();
    for name in ["file:d", "file:x?mode=memory&", ":memory:", "%41", "-"] {
        let run = format!("{RUN} --simulate --data-dir '{name}'");
        assert_eq!(scratch.run(&run).balances(), [400], "{name}");
        assert_eq!(scratch.run(&run).balances(), [800], "{name}");
        assert!(scratch.path(name).join("branch-1/branch.sqlite").metadata().unwrap().len() > 0);
    }
}

/// The file systems of macOS refuse such names.
#[test]
#[cfg(target_os = "linux")]
fn a_name_need_not_be_utf_8() {
    let scratch = Scratch::new();
    let odd = r#""$(printf 'b\377')""#;
    let printed = scratch.run(&format!("launcher init {odd}")).exits(0).out;
    assert!(printed.contains(r#"--tls b"$(printf '\377')""#), "{printed}");
    scratch.run(&format!("{RUN} --tls {odd} --data-dir {odd}/d --history {odd}/h")).exits(0);
    scratch.run(&format!("launcher check {odd}/h")).says(0, "ok:");
    scratch.run(&format!("test -s {odd}/d/branch-2/branch.sqlite")).exits(0);
}

#[test]
fn a_link_stays_a_link_and_is_known_for_its_target() {
    let scratch = Scratch::with_bank(1, 0);
    let _branch = scratch.branch(1, "");
    symlink("input/me.json", scratch.path("me")).unwrap();
    scratch.customer("deposit 1 --session me --output input/me.json").says(2, "something else");
    for _ in 0..2 {
        scratch.customer("deposit 1 --session me").exits(0);
        assert!(scratch.path("me").is_symlink() && scratch.path("input/me.json").is_file());
    }
    fs::hard_link(scratch.path("bank.json"), scratch.path("twin")).unwrap();
    scratch.customer("query --output twin").says(2, "something else");
}

#[test]
fn standard_output_by_its_name_is_neither_emptied_nor_written_over() {
    let scratch = Scratch::new();
    scratch.write("all", "earlier\n");
    scratch.run(&format!("{RUN} -q --output /dev/stdout >> all")).exits(0);
    assert_eq!(scratch.read("all"), "earlier\n[{\"id\": 1, \"balance\": 400}]\n");
    scratch.run(&format!("{RUN} --log /dev/stdout > both")).exits(0);
    let both = scratch.read("both");
    assert!(both.lines().next().unwrap().contains("] Client(1) --->") && both.ends_with("400}]\n"));
    scratch.run(&format!("{RUN} --history /dev/stdout > h")).says(2, "a regular file of its own");
}

#[test]
fn an_output_that_cannot_be_made_is_refused_before_money_moves() {
    let scratch = Scratch::with_bank(1, 0);
    let _branch = scratch.branch(1, "");
    symlink("nowhere/out", scratch.path("dangling")).unwrap();
    symlink("circle", scratch.path("circle")).unwrap();
    for name in ["new/", "dangling", "circle", "bank.json/out", "input", &"x".repeat(300)] {
        scratch.customer(&format!("deposit 1 --output {name}")).says(2, "cannot write");
    }
    assert_eq!(scratch.customer("query").balances(), [0]);
}

#[test]
#[cfg(target_os = "linux")]
fn every_output_on_a_full_disk_is_reported() {
    let scratch = Scratch::with_bank(1, 0);
    let _branch = scratch.branch(1, "");
    scratch.run(&format!("{RUN} --simulate --history h --output out")).exits(0);
    let simulate = format!("{RUN} --simulate");
    let grade = "launcher grade input/read_your_writes.json out";
    let explore = "launcher explore input/faults/double_spend.json --withdrawals local";
    let flags = ["--output", "--log", "--history", "--report", "--diagram"];
    let lines = flags.map(|flag| format!("{simulate} {flag}"));
    for line in lines.iter().map(String::as_str).chain([
        &format!("{RUN} --log"),
        &format!("{simulate} >"),
        &format!("{grade} >"),
        &format!("{grade} --json"),
        "launcher --help >",
        "launcher check h >",
        "launcher report h --report",
        "launcher explore --runs 1 --operations 1 >",
        "launcher init new >",
        "launcher certify new --account a --output ann >",
        "launcher status bank.json >",
        "launcher backup bank.json --output b >",
        "launcher restore b bank.json --data-dir restored >",
        "launcher bench >",
        "env BROWSER=true launcher play >",
        "branch --version >",
        "branch bank.json --id 1 --listen 127.0.0.1:0 --history",
        "customer bank.json statement >",
        "customer bank.json accounts --output",
        "customer bank.json deposit 5 --log",
        "customer bank.json deposit 5 --history",
    ]) {
        scratch.run(&format!("{line} /dev/full")).says(3, "No space left");
    }
    scratch.run(&format!("{explore} --output /dev/full")).says(3, "finds this again: overdraft");
    scratch.customer("deposit 1 > /dev/full").says(3, "its write stands");
    assert_eq!(scratch.customer("query").balances(), [1]);
    for line in [RUN, &simulate, "customer bank.json query"] {
        scratch.run(&format!("{line} 2> /dev/full")).exits(3);
    }
}

#[test]
fn a_limit_on_file_size_is_reported_and_leaves_no_part_of_a_bank() {
    let scratch = Scratch::new();
    let limited =
        |line: &str| shell(&scratch, &format!("(ulimit -f 0; {line}; echo $?) 2>&1 | cat"));
    limited(&format!("{RUN} --simulate -q --output out")).says(0, "too large (os error 27)\n3\n");
    limited("launcher init new").says(0, "too large");
    scratch.run("launcher init new").exits(0);
}

#[test]
fn a_reader_that_has_gone_is_an_error_only_where_the_answer_would_be_lost() {
    let scratch = Scratch::with_bank(1, 0);
    let _branch = scratch.branch(1, "");
    scratch.customer("deposit 1 --session me").exits(0);
    // The shell opens the pipe both ways, so as not to wait for a reader, and then stops reading.
    scratch.run("mkfifo pipe").exits(0);
    let unread = |words| shell(&scratch, &format!("customer bank.json {words} 3<>pipe >pipe 3<&-"));
    unread("statement").exits(0);
    unread("resolve --session me").says(3, "Broken pipe");
}
