//! The release's data directories, session files and tokens.

use std::fs;
use std::time::Duration;

use session_bank::{Bank, BranchId, Error, Guarantees, Token};
use tonic::Code;

use super::{fixtures, wire};
use crate::support::{Running, Scratch, copy_tree, until};

const ACCOUNTS: [&str; 4] = ["shared", "savings", "wallet", "vault"];
const MAX: i128 = i64::MAX as i128;
/// The balances once every branch has every write.
const BALANCES: [i128; 4] = [793, 332, 43, 2 * MAX];
/// The lives of branches 1, 2 and 3.
const LIVES: [u64; 3] = [0x36e5_7030_44e5, 0x8bca_6a02_51ac, 0xdb8d_ca54_909d];

/// A copy of the fixtures in `old/`, and the file of their bank.
struct OldBank(Scratch);

impl OldBank {
    fn new() -> Self {
        let scratch = Scratch::with_bank(3, 900);
        copy_tree(&fixtures(), &scratch.path("old"));
        Self(scratch)
    }

    fn start(&self, id: u32) -> Running {
        self.0.branch(id, &format!("--delay 0 --data-dir old/data/branch-{id}"))
    }

    fn connect(&self) -> Bank {
        Bank::connector().file(self.0.path("bank.json")).connect().unwrap()
    }

    fn address(&self, id: u32) -> String {
        self.connect().addresses()[&BranchId(id)].clone()
    }

    /// The balances of [`ACCOUNTS`] at a branch, and its rights to them.
    fn money(&self, id: u32) -> [[i128; 4]; 2] {
        let status = ACCOUNTS.map(|account| {
            until("the branch gives its status", || wire::status(&self.address(id), account).ok())
        });
        assert!(!status[0].recovering, "branch {id} has forgotten that it has recovered");
        [
            status.each_ref().map(|status| status.balance.parse().unwrap()),
            status.each_ref().map(|status| status.rights.parse().unwrap()),
        ]
    }

    /// Waits until all branches have these balances, and rights that add up to them.
    fn wait_for(&self, balances: [i128; 4]) {
        until("every branch has every write and grant", || {
            let branches = [1, 2, 3].map(|id| self.money(id));
            let rights =
                [0, 1, 2, 3].map(|at| branches.iter().map(|[_, held]| held[at]).sum::<i128>());
            (rights == balances && branches.iter().all(|[seen, _]| *seen == balances)).then_some(())
        });
    }

    /// Sends a write again with the ticket that it had when the fixtures were made.
    fn retry(
        &self,
        (branch, session, position): (u32, u8, u64),
        operation: &str,
    ) -> Result<wire::Reply, tonic::Status> {
        let stamp = wire::Stamp { branch, life: LIVES[branch as usize - 1], position };
        let session = [&[session; 15][..], &[0xfe]].concat();
        let ticket = Some(wire::Ticket { session, counter: 7, stamp: Some(stamp) });
        wire::deliver(&self.address(branch), operation, wire::Session { token: vec![], ticket })
    }
}

#[test]
fn each_branch_opens_alone_with_its_balances_and_rights() {
    let bank = OldBank::new();
    let stored = [
        (1, [BALANCES, [285, 12, 43, MAX]]),
        (2, [[693, 320, 25, 2 * MAX], [15, 320, 0, MAX]]),
        (3, [[693, 320, 25, 2 * MAX], [423, 0, 0, 0]]),
    ];
    for (id, money) in stored {
        // The later starts read what the earlier ones left, after a kill and after a clean stop.
        for stop in [drop, Running::stop, drop] {
            let branch = bank.start(id);
            assert_eq!(bank.money(id), money, "branch {id}");
            stop(branch);
        }
    }
}

#[test]
fn writes_and_grants_that_were_under_way_arrive_and_the_bank_goes_on() {
    let bank = OldBank::new();
    let _branches = [1, 2, 3].map(|id| bank.start(id));
    bank.wait_for(BALANCES);
    bank.0.wait_for_agreement("");
    for id in 1..=3 {
        let get = |key| bank.0.customer(&format!("get {key} --account savings --dest {id}")).json();
        assert!(get("address").to_string().contains(r#""Zoë's \"loft\", 北京""#));
        assert!(get("phone").to_string().contains("set at branch 1"));
    }
    for command in [
        "withdraw 793 --dest 1",
        "withdraw 43 --account wallet --dest 2",
        "withdraw 332 --account savings --dest 3",
    ] {
        bank.0.customer(command).says(0, "success");
    }
    bank.wait_for([0, 0, 0, 2 * MAX]);
}

#[test]
#[cfg_attr(windows, ignore = "needs signals")]
fn the_manuals_upgrade_steps_end_with_a_clean_status_and_format_2() {
    let bank = OldBank::new();
    let format = |id: u32| {
        let file = fs::read(bank.0.path(&format!("old/data/branch-{id}/branch.sqlite"))).unwrap();
        // The last byte of SQLite's `user_version`.
        file[63]
    };
    assert_eq!([1, 2, 3].map(format), [1; 3]);
    let branches = [1, 2, 3].map(|id| bank.start(id));
    until("the status is clean", || {
        bank.0.run("launcher status bank.json").code.filter(|code| *code == 0)
    });
    bank.wait_for(BALANCES);
    branches.into_iter().for_each(Running::stop);
    assert_eq!([1, 2, 3].map(format), [2; 3]);
}

#[test]
fn a_released_peer_is_refused_in_words_that_it_can_log() {
    let bank = OldBank::new();
    let _branch = bank.start(1);
    let refusal = wire::call_as_peer(&bank.address(1), 2, 1).unwrap_err();
    // The release shows the message of just such a status.
    assert_eq!((refusal.code(), refusal.details()), (Code::FailedPrecondition, &[][..]));
    assert!(refusal.message().contains("upgrade every branch"), "{refusal}");
}

#[test]
fn a_branch_that_starts_empty_recovers_its_rights_from_stored_peers() {
    let bank = OldBank::new();
    let _peers = [1, 2].map(|id| bank.start(id));
    let _empty = bank.0.branch(3, "--delay 0");
    bank.0.wait_for_agreement("");
    bank.wait_for(BALANCES);
    assert_eq!(bank.money(3)[1], [423, 0, 0, 0]);
}

#[test]
fn a_life_that_was_replaced_is_stopped() {
    let bank = OldBank::new();
    let _peer = bank.start(1);
    bank.0.run("branch bank.json --id 2 --data-dir old/replaced/branch-2").says(3, "branch 1 ");
}

#[test]
fn a_directory_keeps_its_withdrawal_mode() {
    let scratch = Scratch::with_bank(2, 900);
    copy_tree(&fixtures().join("local/branch-1"), &scratch.path("d"));
    scratch.run("branch bank.json --id 1 --data-dir d").says(2, "withdrawal mode is local");
    let _branch = scratch.branch(1, "--data-dir d --withdrawals local");
    assert_eq!(scratch.customer("query --dest 1").balances(), [100]);
}

#[test]
fn a_retry_gets_the_outcome_that_was_stored() {
    let bank = OldBank::new();
    let _branches = [1, 2, 3].map(|id| bank.start(id));
    let taken = |sequence| wire::Details { sequence, refusal: 0, repeated: true };
    let refused = |refusal| wire::Details { sequence: 0, refusal, repeated: true };
    let (too_little, overflow) = (1, 2);
    for (ticket, operation, outcome) in [
        // In the checkpoint.
        ((1, 3, 2), "deposit 3 shared", taken(3)),
        ((1, 6, 5), "withdraw 5000 shared", refused(too_little)),
        ((1, 7, 6), "deposit 1 vault", refused(overflow)),
        // In commits.
        ((3, 8, 0), "withdraw 30 savings", taken(1)),
        ((2, 9, 1), "withdraw 47 shared", taken(6)),
        ((2, 10, 2), "withdraw 5000 shared", refused(too_little)),
        ((2, 11, 3), "deposit 1 vault", refused(overflow)),
        // In the write-ahead log.
        ((1, 12, 14), "deposit 100 shared", taken(15)),
    ] {
        assert_eq!(bank.retry(ticket, operation).unwrap().details, Some(outcome), "{operation}");
    }
    let forgotten = bank.retry((1, 2, 1), "deposit 2 shared");
    assert_eq!(forgotten.unwrap_err().code(), Code::Aborted);
    let another_write = bank.retry((1, 3, 2), "deposit 4 shared");
    assert_eq!(another_write.unwrap_err().code(), Code::InvalidArgument);
    bank.wait_for(BALANCES);
}

#[test]
fn a_session_file_settles_its_writes_once() {
    let bank = OldBank::new();
    let _branches = [1, 2, 3].map(|id| bank.start(id));
    let settle = |name: &str| {
        fs::copy(fixtures().join("sessions").join(name), bank.0.path("me")).unwrap();
        bank.0.customer("query --session me")
    };
    settle("applied.json")
        .says(0, "withdraw of 50 at branch 1: it is applied, once")
        .says(0, "set of owner at branch 1: it is applied, once")
        .says(0, "withdraw of 26 at branch 1: it was refused");
    bank.wait_for(BALANCES);
    for _ in 0..2 {
        assert_eq!(settle("not-applied.json").balances(), [793 - 85]);
    }
}

#[test]
fn a_wire_token_keeps_its_sets_and_its_guarantees() {
    let bank = OldBank::new();
    let send = |file: &str, operation: &str| {
        let token = fs::read(fixtures().join("tokens").join(file)).unwrap();
        let session = wire::Session { token, ticket: None };
        let reply = wire::deliver(&bank.address(2), operation, session).unwrap();
        format!("{} {}", reply.result, reply.money)
    };
    // Both tokens name a write that only branch 1 has, and neither asks anything of a write.
    let _second = bank.start(2);
    for file in ["wire-ryw.bin", "wire-mr.bin"] {
        assert_eq!(send(file, "query 0 shared"), "failed 0");
        assert_eq!(send(file, "deposit 0 shared"), "success 693");
    }
    let _others = [1, 3].map(|id| bank.start(id));
    bank.wait_for(BALANCES);
    for file in ["wire-ryw.bin", "wire-mr.bin"] {
        assert_eq!(send(file, "query 0 shared"), "success 793");
    }
}

fn library_token(name: &str) -> Token {
    fs::read_to_string(fixtures().join("tokens").join(name)).unwrap().parse().unwrap()
}

#[tokio::test]
async fn a_library_token_keeps_its_sets_and_its_guarantees() {
    let old = OldBank::new();
    let _second = old.start(2);
    let bank = old.connect();
    let resume = || bank.resume(library_token("library.json"));
    let impatient = resume().visit(BranchId(2)).set_timeout(Duration::ZERO).balance("wallet").await;
    assert!(matches!(impatient, Err(Error::Behind { .. })), "{impatient:?}");
    assert_eq!(resume().visit(BranchId(2)).deposit("wallet", 0).await, Ok(25.into()));
}

#[tokio::test]
async fn the_library_opens_the_bank_and_settles_a_token() {
    let old = OldBank::new();
    let builder = Bank::builder().opening_balance(900).delay(Duration::ZERO);
    let bank = builder.data_dir(old.0.path("old/data")).start().await.unwrap();
    let mut session = bank.resume(library_token("library-unsettled.json"));
    assert!(matches!(session.balance("wallet").await, Err(Error::Unsettled { .. })));
    assert_eq!(session.settle().await, Ok(Some(43.into())));
    assert_eq!(session.visit(BranchId(3)).balance("savings").await, Ok(332.into()));
    let owner = bank.session(Guarantees::NONE).get("wallet", "owner").await;
    assert_eq!(owner, Ok(Some("customer 4".into())));
    bank.stop().await.unwrap();
}

#[test]
fn payments_since_the_upgrade_outlive_the_replacement_of_every_host() {
    let bank = OldBank::new();
    let mut branches = Vec::from([1, 2, 3].map(|id| bank.start(id)));
    bank.wait_for(BALANCES);
    bank.0.customer("deposit 5 --account wallet --reference since --dest 2").exits(0);
    crate::journal::replace_in_turn(&bank.0, &mut branches);
    let lines = bank.0.customer("statement --account wallet --dest 3").json();
    let last = lines.as_array().unwrap().last().unwrap();
    assert_eq!((&last["reference"], &last["balance"]), (&"since".into(), &48.into()));
}
