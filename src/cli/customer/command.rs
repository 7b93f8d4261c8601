//! The single commands of `customer`.

use clap::{ArgGroup, Subcommand};

use crate::bank::{BranchId, Money, Operation, PaymentId, SHARED, Target, Text, parse_amount};

#[derive(Clone, Debug, Subcommand)]
pub(super) enum Command {
    /// Show the balance
    Query,
    /// Pay money in
    Deposit {
        /// A whole amount
        #[arg(value_parser = parse_amount, allow_negative_numbers = true)]
        money: Money,
    },
    /// Take money out
    Withdraw {
        /// A whole amount
        #[arg(value_parser = parse_amount, allow_negative_numbers = true)]
        money: Money,
    },
    /// Move money to another account
    Transfer {
        /// A whole amount
        #[arg(value_parser = parse_amount, allow_negative_numbers = true)]
        money: Money,
        /// The account to pay into
        #[arg(long, value_name = "NAME")]
        to: Text,
    },
    /// Make one payment of up to 16 legs, which is taken or refused whole
    #[command(group = ArgGroup::new("legs").required(true).multiple(true))]
    Pay {
        /// A leg that moves money between two accounts
        #[arg(long, num_args = 3, value_names = ["MONEY", "FROM", "TO"], group = "legs", allow_negative_numbers = true)]
        transfer: Vec<Text>,
        /// A leg that pays money in
        #[arg(long, num_args = 2, value_names = ["MONEY", "ACCOUNT"], group = "legs", allow_negative_numbers = true)]
        deposit: Vec<Text>,
        /// A leg that takes money out
        #[arg(long, num_args = 2, value_names = ["MONEY", "ACCOUNT"], group = "legs", allow_negative_numbers = true)]
        withdraw: Vec<Text>,
    },
    /// Say what became of a payment with an id: applied, refused, pending or unknown
    Lookup {
        /// What --payment-id gave it
        #[arg(value_name = "ID")]
        looked_up: String,
    },
    /// Set a detail of the account, such as an address
    Set {
        /// The detail's name
        key: Text,
        /// Its new value
        value: Text,
    },
    /// Show a detail of the account
    Get {
        /// The detail's name
        key: Text,
    },
}

impl Command {
    pub fn operation(self, account: Option<Text>) -> Result<Operation, String> {
        let is_named = account.is_some();
        let account = account.unwrap_or(SHARED);
        Ok(match self {
            Self::Query => Operation::Query { account },
            Self::Deposit { money } => Operation::Deposit { account, money, reference: None },
            Self::Withdraw { money } => Operation::Withdraw { account, money, reference: None },
            Self::Transfer { money, to } => {
                Operation::Transfer { account, to, money, reference: None }
            }
            Self::Pay { .. } if is_named => {
                return Err("each leg names its own accounts: drop --account".into());
            }
            Self::Pay { transfer, deposit, withdraw } => {
                let mut legs = Vec::new();
                for words in transfer.chunks(3) {
                    let (money, to) = (parse_amount(&words[0])?, words[2].clone());
                    legs.push(Self::Transfer { money, to }.operation(Some(words[1].clone()))?);
                }
                for (all, is_deposit) in [(deposit, true), (withdraw, false)] {
                    for words in all.chunks(2) {
                        let money = parse_amount(&words[0])?;
                        let leg = if is_deposit {
                            Self::Deposit { money }
                        } else {
                            Self::Withdraw { money }
                        };
                        legs.push(leg.operation(Some(words[1].clone()))?);
                    }
                }
                Operation::Payment { legs: legs.into(), id: None }
            }
            Self::Lookup { .. } if is_named => {
                return Err("an id is of the whole bank: drop --account".into());
            }
            Self::Lookup { looked_up } => Operation::Lookup { id: PaymentId::new(&looked_up) },
            Self::Set { key, value } => Operation::Set { account, key, value },
            Self::Get { key } => Operation::Get { account, key },
        })
    }
}

pub(super) fn parse_target(text: &str) -> Result<Target, String> {
    match text.trim() {
        any if any.eq_ignore_ascii_case("any") => Ok(Target::Any),
        id => id
            .parse()
            .map(|id| Target::Branch(BranchId(id)))
            .map_err(|_| "write a branch's id, or any".into()),
    }
}
