//! How every branch comes to have every write.
//!
//! | part | what it does |
//! | --- | --- |
//! | [`propagate`] | pushes this branch's writes to its peers, after the delay |
//! | [`copies`] | counts the peers that have stored them |
//! | [`deliver`] | applies a peer's write after its causes |
//! | [`fetch`] | asks for missing writes |
//! | [`merge`], [`download`] | takes in a peer's whole state, in pages |
//! | [`fill`] | gets the writes of a merged state into the journal |
//! | [`catch_up`] | says when a branch that started empty has the bank's writes |

pub(super) mod catch_up;
pub(super) mod copies;
pub(super) mod deliver;
pub(super) mod download;
pub(super) mod fetch;
pub(super) mod fill;
pub(super) mod merge;
pub(super) mod propagate;
