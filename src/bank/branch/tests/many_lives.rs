//! What travels with each request does not grow with the age of the bank.

use std::time::Duration;

use super::network::{Network, Seen};
use crate::bank::*;

/// The sizes of a token, a brief receipt, a log's set and a pull, after so many lives have written.
fn sizes_after(lives: usize) -> [usize; 4] {
    let (config, settings) = Network::two_branches(Sizes::NORMAL);
    let mut network =
        Network::new(config, Settings { on_behind: OnBehind::Pull, ..settings }, 1 << 40);
    let mut token = Token::default();
    let mut perform = |network: &mut Network, id, operation| {
        let claim = Claim::Token { token: token.clone(), list: None };
        let request = Request::new(claim, vec![operation], Duration::from_secs(1));
        network.seen.clear();
        network.request(id, 0, Request { is_brief: true, ..request });
        network.deliver_all();
        let reply = network.seen.iter().find_map(|(_, seen)| match seen {
            Seen::Reply(.., response) => response.clone().ok(),
            _ => None,
        });
        token = reply.clone().unwrap().token.unwrap();
        reply.unwrap()
    };
    let (deposit, query) = (
        Operation::Deposit { account: SHARED, money: 1.into(), reference: None },
        Operation::Query { account: SHARED },
    );
    let mut reply = Reply::default();
    for _ in 0..lives {
        network.wipe(1);
        network.deliver_all();
        perform(&mut network, 1, deposit.clone());
        reply = perform(&mut network, 2, query.clone());
    }
    assert_eq!(reply.answers[0].balance, Money(100 + lives as i128));
    let largest_message = network.seen.iter().filter_map(|(_, seen)| match seen {
        Seen::Message { from: 2, envelope, .. } => Some(encode(envelope).len()),
        _ => None,
    });
    let token = Token { has_concurrent: true, ..reply.token.unwrap() };
    [
        serde_json::to_string(&token).unwrap().len(),
        encode(&reply.applied).len(),
        token.show_written().to_string().len(),
        largest_message.max().unwrap(),
    ]
}

#[test]
fn tokens_receipts_and_pulls_are_as_small_after_many_lives_as_after_three() {
    let (young, old) = (sizes_after(3), sizes_after(200));
    assert!(young.iter().zip(old).all(|(young, old)| 2 * old <= 3 * young), "{young:?} {old:?}");
}
