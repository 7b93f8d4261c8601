//! Every public item of the library of version 0.1.0, outside `causal`.

use std::collections::BTreeMap;
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::time::Duration;

use serde_json::json;
use session_bank::causal::Origin;
use session_bank::{
    Bank, BankBuilder, BranchId, Connector, Error, Guarantee, Guarantees, Money, OnBehind, Refusal,
    SHARED_ACCOUNT, Session, Target, Token,
};

use crate::support::Scratch;

/// Lets through only a future that can be spawned.
pub fn send<F: Future + Send>(future: F) -> F {
    future
}

#[tokio::test]
async fn a_program_written_against_the_release_runs() -> Result<(), Error> {
    let scratch = Scratch::new();
    let builder: BankBuilder = Bank::builder()
        .branches(2_u32)
        .opening_balance(100)
        .delay(Duration::ZERO)
        .on_behind(OnBehind::Pull)
        .data_dir(scratch.path("d"));
    let running: Bank = send(builder.start()).await?;
    let addresses: BTreeMap<BranchId, String> = running.addresses();
    let first =
        json!([{"id": 1, "type": "branch", "balance": 100, "address": addresses[&BranchId(1)]}]);
    scratch.write("first.json", &first.to_string());
    let connector: Connector = Bank::connector()
        .file(scratch.path("first.json"))
        .branch(BranchId(2), &addresses[&BranchId(2)]);
    let without_certificates = connector.clone().tls(scratch.path("d")).connect();
    assert!(matches!(without_certificates, Err(Error::Invalid { .. })));
    let bank: Bank = connector.connect()?;

    let mut session: Session = bank.session(Guarantees::ALL.with(Guarantee::MonotonicReads));
    let _: &mut Session = session
        .visit(BranchId(1))
        .set_retry(Duration::from_millis(10))
        .set_timeout(Duration::from_secs(90));
    assert_eq!(send(session.deposit(SHARED_ACCOUNT, 20)).await?, Money::from(120));
    assert_eq!(send(session.withdraw("shared", Money::from(5))).await?, 115.into());
    assert_eq!(send(session.transfer(SHARED_ACCOUNT, "rent", 15)).await?, 100.into());
    let () = send(session.set("rent", "due", "monthly")).await?;
    assert_eq!(send(session.settle()).await?, None::<Money>);

    let token: Token = session.token().to_string().parse()?;
    assert_eq!(token, session.token());
    let mut session = bank.resume(token);
    session.visit(Target::Branch(BranchId(2)));
    assert_eq!(send(session.get("rent", "due")).await?, Some(String::from("monthly")));
    assert_eq!(send(session.visit(Target::Any).balance("rent")).await?, 15.into());
    let refused = session.withdraw("rent", 16).await.unwrap_err();
    assert_eq!(describe(refused), "not enough money 15");
    send(running.stop()).await
}

/// Names each released error and field.
fn describe(error: Error) -> String {
    match error {
        Error::Refused { reason, balance, .. } => {
            format!("{} {}", reason as Refusal, balance.units())
        }
        Error::OutcomeUnknown { message, can_settle: true | false, .. }
        | Error::Behind { message, .. }
        | Error::OutOfReach { message, .. }
        | Error::Unavailable { message, .. }
        | Error::SessionLost { message, .. }
        | Error::Invalid { message, .. }
        | Error::Branch { message, .. } => message,
        Error::Unsettled { .. } => "unsettled".into(),
        other => other.to_string(),
    }
}

#[test]
fn money_and_ids_have_their_released_operations() {
    const MOST: i128 = Money::MAX.units();
    let mut money = Money::ZERO + Money::from(7_i64) - Money::from(2);
    money += -Money::from(1);
    assert_eq!([money, money].into_iter().sum::<Money>().to_string(), "8");
    assert_eq!((MOST, Money::default()), (i64::MAX.into(), Money::ZERO));
    let BranchId(id) = BranchId::from(Origin::new(4, 9));
    assert_eq!((id, BranchId(4).to_string()), (4_u32, "4".into()));
    assert_eq!(Target::from(BranchId(4)), Target::Branch(BranchId(4)));
    assert_eq!(OnBehind::default(), OnBehind::Fail);
}

#[test]
fn the_small_types_keep_their_serde_forms() {
    let values = (
        [Money::from(-3), Money::MAX + Money::MAX],
        BranchId(4),
        [Refusal::InsufficientFunds, Refusal::Overflow, Refusal::Full],
        [OnBehind::Fail, OnBehind::Wait, OnBehind::Pull],
    );
    let text = json!([
        [-3, "18446744073709551614"],
        4,
        ["insufficient_funds", "overflow", "full"],
        ["Fail", "Wait", "Pull"]
    ]);
    let bytes = [&[5, 0xfc][..], &[0xff; 8], &[3, 4, 0, 1, 2, 0, 1, 2]].concat();
    assert_eq!(serde_json::to_value(values).unwrap(), text);
    assert_eq!(serde_json::from_value(text).ok(), Some(values));
    assert_eq!(postcard::to_stdvec(&values).unwrap(), bytes);
    assert_eq!(postcard::from_bytes(&bytes), Ok(values));
}

// The released traits, checked by the compiler.
const _: fn() = || {
    fn handle<T: Debug + Send + Sync + Unpin + 'static>() {}
    fn settings<T: Clone + Debug + Send + Sync>() {}
    fn choice<T: Copy + Debug + Eq + Send + Sync>() {}
    fn number<T: Copy + Debug + Display + Ord + Hash + Send + Sync>() {}
    fn error<T: std::error::Error + Clone + Eq + Send + Sync + 'static>() {}
    fn unwinds<T: UnwindSafe + RefUnwindSafe + Unpin>() {}
    let _ = [unwinds::<Error>, unwinds::<Token>, unwinds::<Connector>, unwinds::<BankBuilder>];
    let _ = [handle::<Bank>, handle::<Session>, handle::<Token>];
    let _ = [settings::<BankBuilder>, settings::<Connector>, settings::<Token>];
    let _ = [choice::<Target>, choice::<OnBehind>, choice::<Refusal>];
    let _ = [number::<Money>, number::<BranchId>, error::<Error>, error::<Refusal>];
    let _: fn() -> Connector = Connector::default;
};
