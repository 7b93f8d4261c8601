//! The library's face.
//!
//! | module | its job |
//! | --- | --- |
//! | [`bank`], [`credentials`] | a bank, and connecting to one |
//! | [`builder`], [`server`] | running a whole bank, or one branch of it, in this process |
//! | [`status`], [`backup`], [`operator`] | what an operator asks of a bank |
//! | [`session`], [`payment`], [`batch`], [`feed`] | what a customer asks of it |
//! | [`token`] | a session at rest |
//! | [`error`] | what can go wrong |

#[cfg(feature = "full")]
mod backup;
mod bank;
mod batch;
#[cfg(feature = "full")]
mod builder;
mod credentials;
mod error;
mod feed;
#[cfg(feature = "full")]
mod operator;
mod payment;
#[cfg(feature = "full")]
mod server;
mod session;
mod status;
mod token;

pub use bank::{Bank, Connector};
pub use batch::{Answer, Batch};
#[cfg(feature = "full")]
pub use builder::BankBuilder;
pub use error::Error;
pub use feed::{Feed, Leg, Paid};
#[cfg(feature = "full")]
pub use operator::Operator;
pub use payment::{Payment, Resolution};
#[cfg(feature = "full")]
pub(crate) use server::follow_file;
#[cfg(feature = "full")]
pub use server::{BranchBuilder, BranchServer};
pub use session::Session;
pub(crate) use status::survey;
pub use status::{BranchFigures, BranchSetup, BranchState, BranchStatus};
pub use token::Token;

/// The account that holds the opening balance. Every other account opens at 0 when it is first used.
pub const SHARED_ACCOUNT: &str = "shared";
