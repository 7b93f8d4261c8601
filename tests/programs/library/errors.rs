//! An error's branch and source.

use std::error::Error as _;
use std::io::{self, ErrorKind};
use std::time::Duration;

use session_bank::{Bank, BranchId, BranchServer, Error, Guarantees, Payment, Token};

use super::HOUR;
use crate::support::Scratch;

fn io_kind(error: &Error) -> Option<ErrorKind> {
    error.source()?.downcast_ref().map(io::Error::kind)
}

#[tokio::test]
async fn an_error_of_a_session_names_its_branch_and_the_last_try() {
    let bank = Bank::builder().branches(2).delay(HOUR).start().await.unwrap();
    let mut session = bank.session(Guarantees::ALL);
    let first = session.visit(BranchId(1)).withdraw("a", 1).await.unwrap_err();
    let second = session.visit(BranchId(2)).withdraw("a", 1).await.unwrap_err();
    assert_eq!([first.branch(), second.branch()], [Some(BranchId(1)), Some(BranchId(2))]);
    assert_eq!(first, second);

    session.deposit("a", 1).await.unwrap();
    session.visit(BranchId(1)).set_timeout(Duration::ZERO);
    let behind = session.balance("a").await.unwrap_err();
    assert_eq!(behind.branch(), Some(BranchId(1)));
    assert_eq!(behind.source().unwrap().to_string(), "it still lacks 1 write made at branch 2");

    session.visit(BranchId(2)).set_timeout(HOUR).prepare(Payment::deposit("a", 1)).await.unwrap();
    let unsettled = session.visit(BranchId(1)).deposit("a", 1).await.unwrap_err();
    assert_eq!(unsettled.branch(), Some(BranchId(2)));
    let invalid = session.deposit("", 1).await.unwrap_err();
    assert!(invalid.branch().is_none() && invalid.source().is_none(), "{invalid:?}");
}

#[tokio::test]
async fn a_file_or_a_port_that_cannot_be_used_gives_the_systems_own_error() {
    let scratch = Scratch::with_bank(1, 0);
    let (file, missing) = (scratch.path("bank.json"), scratch.path("missing"));
    let running = Bank::builder().branches(1).start().await.unwrap();
    let errors = [
        Bank::connector().file(&missing).connect().unwrap_err(),
        Bank::connector().file(&file).tls(&missing).connect().unwrap_err(),
        BranchServer::builder(&missing, BranchId(1)).start().await.unwrap_err(),
        Bank::builder().data_dir(scratch.path("d")).restore(&missing).unwrap_err(),
        running.backup(missing.join("backup")).await.unwrap_err(),
    ];
    for error in errors {
        assert_eq!(io_kind(&error.clone()), Some(ErrorKind::NotFound), "{error:?}");
    }

    let error = Bank::builder().data_dir(file.join("d")).start().await.unwrap_err();
    assert!(error.branch().is_some() && io_kind(&error).is_some(), "{error:?}");

    let taken = &running.addresses()[&BranchId(1)];
    let error = BranchServer::builder(&file, BranchId(1)).listen(taken).start().await.unwrap_err();
    assert_eq!((error.branch(), io_kind(&error)), (Some(BranchId(1)), Some(ErrorKind::AddrInUse)));
    let error = "{".parse::<Token>().unwrap_err();
    assert!(error.source().unwrap().is::<serde_json::Error>());
}
