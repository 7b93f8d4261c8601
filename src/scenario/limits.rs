//! The limits of an input file. `docs/limits.md` lists them for users.

/// Bytes in a file.
pub(super) const FILE_BYTES: usize = 512 << 20;
/// Lists and objects inside each other. An event is at level 4.
pub(super) const NESTING: usize = 32;
/// Keys and values in a file. An event takes about 10.
pub(super) const VALUES: usize = 50_000_000;
/// Keys and values directly inside one list or object.
pub(super) const CHILDREN: usize = 5_000_000;
/// Fault entries in a file.
pub(super) const FAULTS: usize = 1_000;
/// Warnings that are shown one by one.
pub(super) const SHOWN: usize = 20;
