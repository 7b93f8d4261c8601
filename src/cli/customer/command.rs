//! The single commands of `customer`.

use clap::Subcommand;

use crate::bank::{BranchId, Money, Operation, Target, Text, parse_amount};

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
    pub fn operation(self, account: Text) -> Operation {
        match self {
            Self::Query => Operation::Query { account },
            Self::Deposit { money } => Operation::Deposit { account, money, reference: None },
            Self::Withdraw { money } => Operation::Withdraw { account, money, reference: None },
            Self::Transfer { money, to } => {
                Operation::Transfer { account, to, money, reference: None }
            }
            Self::Set { key, value } => Operation::Set { account, key, value },
            Self::Get { key } => Operation::Get { account, key },
        }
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
