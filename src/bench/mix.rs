//! Which operations the load sends.

use std::str::FromStr;
use std::sync::Arc;

use super::accounts::Accounts;
use crate::bank::{Money, Operation, PaymentId, Text};

/// How often each kind of operation is sent, as in `query=80,deposit=20`.
#[derive(Clone, Debug)]
pub(crate) struct Mix {
    pub text: String,
    /// Each kind, as often as its weight says.
    kinds: Arc<[Kind]>,
}

#[derive(Clone, Copy, Debug)]
enum Kind {
    Query,
    Deposit,
    Withdraw,
    Transfer,
    /// A transfer with an id.
    Payment,
    Set,
    Get,
}

const KINDS: [(&str, Kind); 7] = [
    ("query", Kind::Query),
    ("deposit", Kind::Deposit),
    ("withdraw", Kind::Withdraw),
    ("transfer", Kind::Transfer),
    ("payment", Kind::Payment),
    ("set", Kind::Set),
    ("get", Kind::Get),
];
const KEY: Text = Text::new_inline("note");
const LARGEST_AMOUNT: u8 = 100;

/// What an operation does if it is taken. Accounts go by their places in the load's list.
pub(super) struct Effect {
    pub from: Option<usize>,
    pub to: Option<usize>,
    pub money: Money,
}

impl Mix {
    pub(super) fn queries() -> Self {
        Self { text: "query".into(), kinds: [Kind::Query].into() }
    }

    pub(super) fn draw(
        &self,
        random: &mut fastrand::Rng,
        accounts: &Accounts,
    ) -> (Operation, Effect) {
        let at = accounts.draw(random);
        let account = accounts.names[at].clone();
        let money = Money(random.u8(1..=LARGEST_AMOUNT).into());
        let (operation, from, to) = match self.kinds[random.usize(..self.kinds.len())] {
            Kind::Query => (Operation::Query { account }, None, None),
            Kind::Deposit => {
                (Operation::Deposit { account, money, reference: None }, None, Some(at))
            }
            Kind::Withdraw => {
                (Operation::Withdraw { account, money, reference: None }, Some(at), None)
            }
            kind @ (Kind::Transfer | Kind::Payment) => {
                let payee = accounts.draw_payee(random, at);
                let to = accounts.names[payee].clone();
                let mut transfer = Operation::Transfer { account, to, money, reference: None };
                if let Kind::Payment = kind {
                    transfer =
                        transfer.with_id(PaymentId::new(&format!("{:016x}", random.u64(..))));
                }
                (transfer, Some(at), Some(payee))
            }
            Kind::Set => (Operation::Set { key: KEY, value: account.clone(), account }, None, None),
            Kind::Get => (Operation::Get { account, key: KEY }, None, None),
        };
        (operation, Effect { from, to, money })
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
                        "{name:?} is not one of query, deposit, withdraw, transfer, payment, set and get"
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
