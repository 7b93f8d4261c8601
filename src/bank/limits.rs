//! The limits of the protocol. `docs/limits.md` lists them for users.

/// Branches in a bank.
pub(crate) const BRANCHES: usize = 1_000;
/// Bytes in an account name, a key, a reference or a payment id.
pub(crate) const NAME_BYTES: usize = 128;
/// Bytes in the value of a detail.
pub(crate) const VALUE_BYTES: usize = 1_024;
/// Accounts and details together, checked where a write is taken.
pub(crate) const LEDGER_ITEMS: usize = 10_000_000;
/// Bytes in all names, keys and values together, checked likewise.
pub(crate) const LEDGER_BYTES: usize = 512 << 20;
/// A branch warns when it has used this share of either.
pub(crate) const NEARLY_FULL: f64 = 0.8;
/// Operations in one request, where each leg of a payment counts as one more.
pub(crate) const BATCH: usize = 1_024;
/// Legs in one payment.
pub(crate) const LEGS: usize = 16;
/// Payment ids that a branch remembers, at the least.
pub(crate) const IDS: usize = 10_000_000;
/// Bytes in a token.
pub(crate) const TOKEN_BYTES: usize = 128 * 1_024;
/// Operations that wait at a branch for one reason: writes, ids or rights.
pub(crate) const WAITING: usize = 65_536;
/// With so many waiting for copies, it takes no more writes. With more, overloaded branches would
/// fall behind each other's logs, and have to send each other their states.
pub(crate) const AWAITING_COPIES: usize = 16_384;
/// Peers' writes that have come before their causes. Their senders bound their bytes.
pub(crate) const EARLY: usize = 262_144;
/// The longest duration that a flag or a file may give.
pub(crate) const DURATION: std::time::Duration = std::time::Duration::from_secs(24 * 3_600);
