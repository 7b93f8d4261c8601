//! Which operations the load sends.

use std::str::FromStr;
use std::sync::Arc;

use crate::bank::{Money, Operation, Text};

/// How often each kind of operation is sent, as in `query=80,deposit=20`.
#[derive(Clone, Debug)]
pub(crate) struct Mix {
    pub text: String,
    /// Each kind, as often as its weight says.
    kinds: Arc<[MakeOperation]>,
}

/// Makes an operation from its account and a second one.
type MakeOperation = fn(Text, &Text) -> Operation;

const KEY: Text = Text::new_inline("note");
const KINDS: [(&str, MakeOperation); 6] = [
    ("query", |account, _| Operation::Query { account }),
    ("deposit", |account, _| Operation::Deposit { account, money: Money(1) }),
    ("withdraw", |account, _| Operation::Withdraw { account, money: Money(1) }),
    ("transfer", |account, to| Operation::Transfer { account, to: to.clone(), money: Money(1) }),
    ("set", |account, value| Operation::Set { account, key: KEY, value: value.clone() }),
    ("get", |account, _| Operation::Get { account, key: KEY }),
];

impl Mix {
    pub(super) fn queries() -> Self {
        let (name, query) = KINDS[0];
        Self { text: name.into(), kinds: [query].into() }
    }

    /// An operation on `account`. A transfer pays into `next`.
    pub(super) fn draw(
        &self,
        random: &mut fastrand::Rng,
        account: &Text,
        next: &Text,
    ) -> Operation {
        self.kinds[random.usize(..self.kinds.len())](account.clone(), next)
    }
}

impl FromStr for Mix {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut kinds = Vec::new();
        for part in text.split(',') {
            let (name, weight) = part.split_once('=').unwrap_or((part, "1"));
            let (_, kind) =
                (KINDS.iter().find(|(known, _)| *known == name.trim())).ok_or_else(|| {
                    format!(
                        "{name:?} is not one of query, deposit, withdraw, transfer, set and get"
                    )
                })?;
            let weight: u16 = weight
                .trim()
                .parse()
                .map_err(|_| format!("{weight:?} is not a weight from 0 to 65535"))?;
            kinds.extend(std::iter::repeat_n(*kind, weight.into()));
        }
        if kinds.is_empty() {
            Err("all weights are 0".into())
        } else {
            Ok(Self { text: text.into(), kinds: kinds.into() })
        }
    }
}
