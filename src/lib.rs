//! A replicated bank with session guarantees.

mod bank;
pub mod causal;
mod history;
mod scenario;

pub use bank::{BranchId, Money, Refusal, Target};
