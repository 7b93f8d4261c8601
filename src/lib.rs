//! A replicated bank with the four session guarantees.
//!
//! Each branch takes writes on its own and tells the others later. A customer who moves between
//! branches carries a [`Session`], and is served only by a branch that has caught up with it.
//!
//! ```
//! use std::time::Duration;
//! use session_bank::{Bank, BranchId, Guarantees, SHARED_ACCOUNT};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), session_bank::Error> {
//! let bank = Bank::builder().branches(2).delay(Duration::from_millis(50)).start().await?;
//! let mut session = bank.session(Guarantees::ALL);
//!
//! session.visit(BranchId(1));
//! session.deposit(SHARED_ACCOUNT, 400).await?;
//!
//! // Branch 2 has not heard of the deposit yet, so this waits until it has.
//! session.visit(BranchId(2));
//! assert_eq!(session.balance(SHARED_ACCOUNT).await?, 400.into());
//!
//! bank.stop().await
//! # }
//! ```
//!
//! - [`Bank`] starts branches in this process, or connects to running ones.
//! - [`Session`] has the operations, and its [`Token`] carries it to another process.
//! - [`causal`] is the mechanism on its own, without IO or money, for any payload.
//!
//! The async functions need a tokio runtime. Warnings go to `tracing`.

mod api;
mod bank;
pub mod causal;
mod check;
mod cli;
mod grpc;
mod history;
mod report;
mod scenario;
mod sim;
mod store;

pub use api::{Bank, BankBuilder, Connector, Error, SHARED_ACCOUNT, Session, Token};
pub use bank::{BranchId, Money, OnBehind, Refusal, Target};
pub use causal::{Guarantee, Guarantees};

/// The entry points of the three programs. They are no part of the library's API.
#[doc(hidden)]
pub mod programs {
    pub use crate::cli::{
        branch::main as branch, customer::main as customer, launcher::main as launcher,
    };
}
