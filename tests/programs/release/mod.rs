//! What was stored or written against version 0.1.0 keeps working.
//!
//! These tests use only the programs, gRPC and the public library, so a new format must pass them
//! as they are. `tests/fixtures/README.md` says what each fixture holds.

mod api;
mod causal;
mod stored;
mod wire;

use std::path::PathBuf;

fn fixtures() -> PathBuf {
    crate::support::root().join("tests/fixtures/release-0.1")
}
