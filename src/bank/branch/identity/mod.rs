//! Whom a branch listens to, and when it must stop.
//!
//! | part | the question |
//! | --- | --- |
//! | [`foreign`] | Is the sender of this bank? |
//! | [`lives`] | Which process is each peer? |
//! | [`divergence`] | Does a branch run on an old copy of its directory? |
//! | [`membership`] | Is a branch joining, a member or leaving? |

pub(super) mod divergence;
mod foreign;
pub(super) mod lives;
pub(super) mod membership;

pub(super) use foreign::draw_cluster_id;
