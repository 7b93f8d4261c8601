//! What was stored or written against a release keeps working. The files here pin version 0.1.0,
//! and each folder what a later one added.
//!
//! These tests use only the programs, gRPC and the public library, so a new format must pass them
//! as they are. `tests/fixtures/README.md` says what each fixture holds.

mod api;
mod causal;
mod stored;
mod v0_1_1;
mod wire;

use std::path::PathBuf;

fn fixtures() -> PathBuf {
    crate::support::root().join("tests/fixtures/release-0.1")
}
