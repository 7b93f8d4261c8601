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
//! - [`Bank`] starts branches in this process, or connects to running ones, and gives their
//!   [status](Bank::status). Clone it for each task.
//! - [`Session`] has the operations, one at a time or in a [`Batch`]. Its [`Token`] carries it to
//!   another process, or to a client in another language.
//! - `BranchServer` serves one branch of a bank whose other branches run elsewhere.
//! - `Operator` adds branches to a running bank, and retires them.
//! - [`Error`] says what went wrong and at which branch, and whether a write may have been applied.
//! - [`causal`] is the mechanism on its own, without IO or money, for any payload.
//!
//! The async functions need a tokio runtime. Warnings go to `tracing`.
//!
//! | Cargo feature | What the crate holds |
//! | --- | --- |
//! | none | [`causal`] alone. It needs `serde` and `thiserror`, and no C compiler. |
//! | `client` | Also [`Bank::connector`] and [`Session`], for running branches. No SQLite. |
//! | `sim` | The simulator, the checker and the report, for the playground. No gRPC or SQLite. |
//! | `full`, the default | Also `Bank::builder`, `BranchServer`, backups and the three programs. |

// A smaller build leaves unused much of the modules that it shares with the full one.
#![cfg_attr(not(feature = "full"), allow(dead_code, unused_imports))]

pub mod causal;

#[cfg(feature = "protocol")]
mod bank;
#[cfg(feature = "protocol")]
mod scenario;
#[cfg(feature = "protocol")]
mod wire;

#[cfg(feature = "client")]
mod api;
#[cfg(feature = "client")]
mod grpc;

#[cfg(feature = "sim")]
mod check;
#[cfg(feature = "sim")]
mod encoding;
#[cfg(feature = "sim")]
mod grade;
#[cfg(feature = "sim")]
mod history;
#[cfg(feature = "sim")]
mod report;
#[cfg(feature = "sim")]
mod sim;

#[cfg(feature = "full")]
mod bench;
#[cfg(feature = "full")]
mod cli;
#[cfg(feature = "full")]
mod store;

#[cfg(feature = "full")]
pub use api::{BankBuilder, BranchBuilder, BranchServer, Operator};
pub use causal::{Guarantee, Guarantees};
#[cfg(feature = "client")]
pub use {
    api::{
        Answer, Bank, Batch, BranchFigures, BranchSetup, BranchState, BranchStatus, Connector,
        Error, Feed, Leg, Paid, Payment, Resolution, SHARED_ACCOUNT, Session, Token,
    },
    bank::{BranchId, Fate, LineKind, Money, OnBehind, Period, Refusal, StatementLine, Target},
};

/// The entry point of the playground in WebAssembly. It is no part of the library's API.
#[cfg(feature = "sim")]
#[doc(hidden)]
pub use report::play::answer as playground_answer;

/// The entry points of the three programs. They are no part of the library's API.
#[cfg(feature = "full")]
#[doc(hidden)]
pub mod programs {
    pub use crate::cli::{
        branch::main as branch, customer::main as customer, launcher::main as launcher,
    };
}
