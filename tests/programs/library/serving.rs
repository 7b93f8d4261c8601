//! One branch in this process, certificates from memory, and the status of a bank.

use std::collections::BTreeMap;
use std::time::Duration;

use session_bank::{
    Bank, BranchId, BranchServer, BranchState, BranchStatus, Error, Guarantees, OnBehind,
    SHARED_ACCOUNT,
};

use super::HOUR;
use crate::support::Scratch;

/// With the files of `launcher init`, for two branches that have ports of their own.
fn initialised() -> Scratch {
    let mut scratch = Scratch::new();
    let port = scratch.base_port();
    let addresses = format!("127.0.0.1:{port},127.0.0.1:{}", port + 1);
    scratch.run(&format!("launcher init . --balance 100 --address {addresses}")).exits(0);
    scratch
}

fn pem_of(scratch: &Scratch, holder: &str) -> [String; 3] {
    ["ca.pem".into(), format!("{holder}.pem"), format!("{holder}.key")].map(|it| scratch.read(&it))
}

async fn wait_for_states(bank: &Bank, wanted: &[BranchState]) -> BTreeMap<BranchId, BranchStatus> {
    let asking = async {
        loop {
            let statuses = bank.status(SHARED_ACCOUNT).await.unwrap();
            if statuses.values().map(|status| &status.state).eq(wanted) {
                return statuses;
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(90), asking).await.expect("the states come")
}

#[tokio::test]
async fn a_branch_with_certificates_from_memory_makes_a_bank_with_the_program() {
    let scratch = initialised();
    let file = scratch.path("bank.json");
    let [authority, certificate, key] = pem_of(&scratch, "branch-1");
    let builder = BranchServer::builder(&file, BranchId(1)).tls_pem(authority, certificate, key);
    let builder = builder.data_dir(scratch.path("d")).on_behind(OnBehind::Pull).copies(2);
    let ours = builder.clone().start().await.unwrap();
    let [authority, certificate, key] = pem_of(&scratch, "customer");
    let bank =
        Bank::connector().file(&file).tls_pem(authority, certificate, key).connect().unwrap();
    let alone = wait_for_states(&bank, &[BranchState::CutOff, BranchState::Down]).await;
    assert!(alone[&BranchId(2)].troubles[0].contains("cannot be reached"), "{alone:?}");

    let theirs = scratch.branch(2, "--tls . --delay 1h --data-dir d2");
    wait_for_states(&bank, &[BranchState::Up; 2]).await;
    let mut session = bank.session(Guarantees::ALL);
    session.visit(BranchId(2)).deposit(SHARED_ACCOUNT, 20).await.unwrap();
    assert_eq!(session.visit(BranchId(1)).withdraw(SHARED_ACCOUNT, 110).await, Ok(10.into()));

    // Alone, it has what it stored, but cannot make two copies, and so takes no write.
    drop(theirs);
    ours.stop().await.unwrap();
    let ours = builder.start().await.unwrap();
    assert_eq!(session.balance(SHARED_ACCOUNT).await, Ok(10.into()));
    let lone = session.set_timeout(Duration::ZERO).deposit(SHARED_ACCOUNT, 1).await;
    assert!(matches!(lone, Err(Error::Unavailable { .. })), "{lone:?}");
    ours.stop().await.unwrap();
}

#[tokio::test]
async fn certificates_from_memory_are_checked_and_never_shown() {
    let scratch = initialised();
    let file = scratch.path("bank.json");
    let [authority, certificate, key] = &pem_of(&scratch, "customer");
    let other_key = &scratch.read("branch-1.key");
    let secret = key.lines().nth(1).unwrap();
    for (given, cause) in [
        ([key, certificate, key], "the `authority` of tls_pem: this is not a certificate"),
        ([authority, key, certificate], "the `certificate` of tls_pem: this is not a certificate"),
        ([authority, certificate, certificate], "the `key` of tls_pem: this is not a private key"),
        ([authority, certificate, other_key], "cannot use the certificates"),
    ] {
        let connector = Bank::connector().file(&file).tls_pem(given[0], given[1], given[2]);
        let error = connector.clone().connect().unwrap_err();
        assert!(error.to_string().starts_with(cause), "{error}");
        let shown = format!("{connector:?} {error:?}");
        let as_bytes = format!("{:?}", secret.as_bytes());
        assert!(!shown.contains(secret) && !shown.contains(as_bytes.trim_matches(['[', ']'])));
    }
    let builder = BranchServer::builder(&file, BranchId(1)).tls_pem(authority, certificate, key);
    let error = builder.start().await.unwrap_err().to_string();
    assert!(error.contains("not a certificate for branch-1.session-bank.invalid"), "{error}");
}

#[tokio::test]
async fn a_branch_refuses_settings_that_are_wrong_or_would_expose_it() {
    let scratch = Scratch::with_bank(2, 0);
    let branch = |id| BranchServer::builder(scratch.path("bank.json"), BranchId(id));
    for (builder, cause) in [
        (branch(3), "has no branch 3: it declares branches 1 and 2"),
        (branch(1).copies(3), "the copies must be from 1 to the number of branches, 2"),
        (branch(1).delay(25 * HOUR), "at most 24 hours"),
        (branch(1).listen("no port"), "give host:port"),
        (branch(1).listen("0.0.0.0:0"), "Use `tls` or `tls_pem`, or else `insecure`"),
        (branch(1).metrics("0.0.0.0:0"), "beyond loopback"),
    ] {
        let error = builder.start().await.unwrap_err();
        assert!(
            matches!(&error, Error::Invalid { message, .. } if message.contains(cause)),
            "{error}"
        );
    }
}

#[cfg(unix)]
#[tokio::test]
async fn a_branch_that_stops_by_itself_says_why() {
    let scratch = Scratch::with_bank(1, 0);
    let builder = BranchServer::builder(scratch.path("bank.json"), BranchId(1));
    let branch = builder.data_dir(scratch.path("d")).metrics("127.0.0.1:0").start().await.unwrap();
    std::net::TcpStream::connect(branch.metrics_address().unwrap()).unwrap();
    let bank = Bank::connector().branch(BranchId(1), branch.address().to_string());
    let mut session = bank.connect().unwrap().session(Guarantees::ALL);
    session.deposit("a", 1).await.unwrap();

    std::fs::remove_dir_all(scratch.path("d")).unwrap();
    let error = tokio::select! {
        error = branch.failed() => error,
        Ok(balance) = session.deposit("a", 1) => panic!("it acknowledged {balance}"),
    };
    assert!(error.to_string().contains("while the branch ran"), "{error}");
    assert_eq!(error.branch(), Some(BranchId(1)));
    assert_eq!(branch.stop().await, Err(error));
}

#[tokio::test]
async fn status_gives_each_branchs_figures_and_how_far_it_is_behind() {
    let bank = Bank::builder().branches(2).opening_balance(100).delay(HOUR).start().await.unwrap();
    bank.session(Guarantees::ALL).visit(BranchId(2)).deposit(SHARED_ACCOUNT, 7).await.unwrap();
    let figures = wait_for_states(&bank, &[BranchState::Up; 2]).await.into_values().map(|status| {
        assert_eq!(status.troubles, [""; 0]);
        let it = status.figures.unwrap();
        (it.applied.count(), it.behind, it.balance.units(), it.rights.unwrap().units(), it.held)
    });
    assert_eq!(figures.collect::<Vec<_>>(), [(0, 1, 100, 50, 0), (1, 0, 107, 57, 0)]);
    assert!(matches!(bank.status("").await, Err(Error::Invalid { .. })));

    let elsewhere = initialised();
    let connector = Bank::connector().file(elsewhere.path("bank.json"));
    let mistaken = connector.branch(BranchId(1), &bank.addresses()[&BranchId(1)]).connect();
    wait_for_states(&mistaken.unwrap(), &[BranchState::Foreign, BranchState::Down]).await;
}
