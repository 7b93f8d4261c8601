//! Every public item that version 0.1.1 added to the library.

use std::collections::BTreeMap;
use std::fmt::{Debug, Display};
use std::net::SocketAddr;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::time::{Duration, SystemTime};

use session_bank::causal::{VersionVector, WriteId};
use session_bank::{
    Answer, Bank, Batch, BranchBuilder, BranchFigures, BranchId, BranchServer, BranchState,
    BranchStatus, Error, Guarantees, LineKind, Money, OnBehind, Payment, Period, Refusal,
    Resolution, StatementLine, Token,
};

use crate::release::api::send;
use crate::support::Scratch;

#[tokio::test]
async fn a_program_that_pays_and_reads_statements_runs() -> Result<(), Error> {
    let scratch = Scratch::new();
    let builder =
        Bank::builder().branches(2).delay(Duration::ZERO).copies(2_usize).keep(1_u64 << 20);
    let bank = builder.clone().data_dir(scratch.path("d")).start().await?;
    let mut session = bank.clone().session(Guarantees::ALL);
    session.set_copies(2_usize).visit(BranchId(1));

    let mut batch: Batch = [Payment::deposit("ann", 100)].into_iter().collect();
    let _: &mut Batch = batch
        .pay(Payment::withdraw("ann", 101))
        .set("ann", "k", "v")
        .get("ann", "k")
        .balance("ann");
    let () = send(session.run(&mut batch)).await?;
    let answer =
        |Answer { balance, value, refusal, .. }: &Answer| (*balance, value.clone(), *refusal);
    let answers: Vec<(Money, Option<String>, Option<Refusal>)> =
        batch.answers().iter().map(answer).collect();
    assert_eq!(answers[1], (100.into(), None, Some(Refusal::InsufficientFunds)));
    assert_eq!(answers[3].1.as_deref(), Some("v"));
    assert!([Batch::new(), Batch::default()].iter().all(|batch| batch.answers().is_empty()));

    let rent = Payment::transfer("ann", "bob", Money::from(30)).with_reference("rent");
    let prepared: Token = send(session.prepare(rent.clone())).await?;
    assert_eq!(send(session.send()).await?, Money::from(70));
    assert_eq!(bank.resume(prepared).resolve().await?, vec![Resolution::Applied]);
    session.prepare(rent).await?;
    match send(session.resolve()).await?[0] {
        Resolution::NotApplied(reason) => assert_eq!(reason, Refusal::Cancelled),
        Resolution::Applied => panic!("it was never sent"),
    }

    let period = Period::ALL.last(1_u64).since(SystemTime::UNIX_EPOCH);
    let lines: Vec<StatementLine> = send(session.statement("ann", period)).await?;
    let StatementLine { kind, change, balance, other_account, write, time, reference, .. } =
        lines[1].clone();
    assert_eq!((kind, change, balance), (LineKind::Transfer, (-30).into(), Money::from(70)));
    assert_eq!((other_account, reference), (Some(String::from("bob")), Some(String::from("rent"))));
    assert!(matches!((write, time), (Some(WriteId { .. }), Some(SystemTime { .. }))));
    assert_eq!((lines[0].kind, Period::default()), (LineKind::BroughtForward, Period::ALL));

    let wire: Vec<u8> = session.token().to_wire()?;
    let token: Token = Token::from_wire(&wire)?.merge(&session.token())?;
    let accounts: BTreeMap<String, Money> = send(bank.resume(token).accounts()).await?;
    assert_eq!(accounts["bob"], 30.into());

    let () = send(bank.backup(scratch.path("backup"))).await?;
    bank.stop().await?;
    let restored =
        builder.data_dir(scratch.path("e")).restore(scratch.path("backup"))?.start().await?;
    assert_eq!(restored.session(Guarantees::ALL).accounts().await?, accounts);
    restored.stop().await
}

#[tokio::test]
async fn a_program_that_serves_a_branch_runs() -> Result<(), Error> {
    let scratch = Scratch::new();
    scratch.run("launcher init bank --branches 1 --balance 70").exits(0);
    let pem = |name: &str| scratch.read(&format!("bank/{name}"));
    let builder: BranchBuilder = BranchServer::builder(scratch.path("bank/bank.json"), BranchId(1))
        .delay(Duration::ZERO)
        .on_behind(OnBehind::Wait)
        .copies(1_usize)
        .data_dir(scratch.path("d"))
        .keep(0_u64)
        .insecure()
        .tls(scratch.path("bank"))
        .tls_pem(pem("ca.pem"), pem("branch-1.pem"), pem("branch-1.key"))
        .listen("127.0.0.1:0")
        .metrics("127.0.0.1:0");
    let branch: BranchServer = send(builder.start()).await?;
    let (address, metrics): (SocketAddr, Option<SocketAddr>) =
        (branch.address(), branch.metrics_address());
    assert!(metrics.is_some());
    let bank = Bank::connector()
        .branch(BranchId(1), address.to_string())
        .tls_pem(pem("ca.pem"), pem("customer.pem"), pem("customer.key"))
        .connect()?;

    let mut statuses: BTreeMap<BranchId, BranchStatus> = tokio::select! {
        statuses = send(bank.status("shared")) => statuses?,
        error = send(branch.failed()) => return Err(error),
    };
    let BranchStatus { state, figures, troubles, .. } = statuses.remove(&BranchId(1)).unwrap();
    assert_eq!((state, troubles), (BranchState::Up, Vec::<String>::new()));
    let BranchFigures { applied, behind, balance, rights, held, .. } = figures.unwrap();
    assert_eq!((applied, behind, held), (VersionVector::default(), 0_u64, 0_u64));
    assert_eq!((balance, rights), (Money::from(70), Some(Money::from(70))));

    let refused = bank.session(Guarantees::ALL).withdraw("shared", 71).await.unwrap_err();
    assert_eq!(refused.branch(), Some(BranchId(1)));
    send(branch.stop()).await
}

#[test]
fn the_added_variants_keep_their_names_and_serde_forms() {
    use BranchState::*;
    let states = [Up, Recovering, Busy, Starting, Stalled, Stopping, Denied, Foreign, Silent, Down];
    assert_eq!(
        states.map(|state| state.to_string()).join(" "),
        "up recovering busy starting stalled stopping denied foreign silent down"
    );
    assert_eq!(serde_json::to_value(Refusal::Cancelled).unwrap(), "cancelled");
    assert_eq!(postcard::to_stdvec(&Refusal::Cancelled).unwrap(), [3]);
}

// The other names and the traits, checked by the compiler.
const _: fn(Error) -> Option<String> = |error| match error {
    Error::Refused { message, .. }
    | Error::OutcomeUnknown { message, applied: true | false, .. }
    | Error::Unsettled { message, .. }
    | Error::Denied { message, .. }
    | Error::PartialBackup { message, .. } => Some(message),
    _ => None,
};
const _: fn() = || {
    fn handle<T: Debug + Send + Sync + Unpin + 'static>() {}
    fn settings<T: Clone + Debug + Send + Sync + Unpin>() {}
    fn value<T: Clone + Debug + Eq + Send + Sync + Unpin + UnwindSafe + RefUnwindSafe>() {}
    fn choice<T: Copy + Debug + Eq + Send + Sync + Unpin + UnwindSafe + RefUnwindSafe>() {}
    fn shown<T: Display>() {}
    fn stored<T: serde::Serialize + serde::de::DeserializeOwned>() {}
    let _ = [handle::<Batch>, handle::<BranchServer>, settings::<Bank>, settings::<BranchBuilder>];
    let _ = [value::<Answer>, value::<Payment>, value::<StatementLine>];
    let _ = [value::<BranchStatus>, value::<BranchFigures>, shown::<BranchState>, stored::<Token>];
    let _ = [choice::<BranchState>, choice::<LineKind>, choice::<Period>, choice::<Resolution>];
    let _ = [LineKind::Deposit, LineKind::Withdraw];
};
