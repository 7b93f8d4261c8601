//! Settings for both ends of a connection.
//!
//! The `h2` crate ends a whole connection at patterns that look like a flood. Its defaults are far
//! below what honest callers pile up while the other end pauses, so each follows from our limit.

/// Customers' calls that may be open at a branch at once.
pub(super) const OPEN_CALLS: usize = 8_192;

/// Calls that one connection may have open, and as many again that are cancelled but not yet read.
/// It is more than a branch takes, so that the surplus is told why it is turned away.
pub(super) const STREAMS: usize = 2 * OPEN_CALLS;

/// The largest frame. Each takes a system call, and a full batch fits into one.
pub(super) const FRAME: u32 = 128 << 10;

/// What `h2` charges at most for a small message that is not yet read.
const MESSAGE_CHARGE: usize = 256;

/// The bytes that a connection may have in flight. `h2` allows half of this for those charges.
pub(super) const WINDOW: u32 = (2 * MESSAGE_CHARGE * 2 * STREAMS) as u32;
