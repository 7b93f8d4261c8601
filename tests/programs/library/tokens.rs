//! A token's other forms: serde's and the wire's.

use std::time::Duration;

use session_bank::{Bank, BranchId, Error, Guarantees, Payment, Token};

use super::HOUR;

#[tokio::test]
async fn a_token_with_an_unsettled_write_goes_through_any_serde_format_but_not_the_wire() {
    let bank = Bank::builder().branches(1).start().await.unwrap();
    let mut session = bank.session(Guarantees::ALL);
    let stored = (7, session.prepare(Payment::deposit("a", 5)).await.unwrap(), true);
    let json = serde_json::to_value(&stored).unwrap();
    assert_eq!(json[1], stored.1.to_string());
    assert_eq!(serde_json::from_value(json).ok().as_ref(), Some(&stored));
    assert_eq!(postcard::from_bytes(&postcard::to_stdvec(&stored).unwrap()), Ok(stored.clone()));
    assert!(matches!(stored.1.to_wire(), Err(Error::Unsettled { .. })));

    let newer = serde_json::from_value::<Token>(r#"{"format": 2}"#.into()).unwrap_err();
    assert!(newer.to_string().contains("has format 2"), "{newer}");
}

#[tokio::test]
async fn the_wires_token_keeps_the_guarantees_and_what_they_are_owed() {
    let bank = Bank::builder().branches(2).delay(HOUR).start().await.unwrap();
    let sessions = [
        (bank.session(Guarantees::NONE), false),
        (bank.session(Guarantees::ALL), true),
        (bank.resume(Token::from_wire(b"").unwrap()), true),
    ];
    for (mut session, is_owed_its_write) in sessions {
        session.visit(BranchId(1)).deposit("a", 1).await.unwrap();
        let mut bytes = session.token().to_wire().unwrap();
        let mut heir = bank.resume(Token::from_wire(&bytes).unwrap());
        assert_eq!(heir.token().to_wire().as_ref(), Ok(&bytes));
        match heir.visit(BranchId(2)).set_timeout(Duration::ZERO).balance("a").await {
            Err(Error::Behind { .. }) if is_owed_its_write => {}
            read => assert_eq!((read, is_owed_its_write), (Ok(0.into()), false)),
        }
        bytes[2] ^= 1;
        assert!(matches!(Token::from_wire(&bytes), Err(Error::Invalid { .. })));
    }
}
