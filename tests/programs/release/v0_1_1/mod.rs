//! Version 0.1.1. Its `causal` is that of 0.1.0.

mod api;
mod grpc;
mod stored;

use std::path::PathBuf;

fn fixtures() -> PathBuf {
    crate::support::root().join("tests/fixtures/release-0.1.1")
}
