//! The driver that runs branches and customers over gRPC, on the real clock.
//!
//! | module | its job |
//! | --- | --- |
//! | [`status`] | turns the failures of [`wire`](crate::wire) into gRPC's and back |
//! | [`client`], [`script`] | a customer's calls, and the loop that plays a file's customers |
//! | [`backup`], [`past`] | gathers a snapshot from each branch, and their journal |
//! | [`statements`], [`feed`] | a customer's calls that come in pages |
//! | [`server`] | a branch: its services, its disk and its links to its peers |
//! | [`routes`], [`lookup`], [`http2`], [`codec`] | where the branches are, and what a connection may carry |
//! | [`tls`], [`certificates`] | how they prove who they are |

#[cfg(feature = "full")]
mod backup;
#[cfg(feature = "full")]
mod certificates;
mod client;
mod codec;
mod feed;
mod http2;
mod lookup;
#[cfg(feature = "full")]
mod past;
mod routes;
#[cfg(feature = "full")]
mod script;
#[cfg(feature = "full")]
mod server;
mod statements;
mod status;
mod tls;

use std::sync::{LazyLock, Mutex, MutexGuard, PoisonError};
use std::time::{Instant, SystemTime};

pub(crate) use client::{Client, NoStatus, StatusReport};
pub(crate) use routes::{Routes, StagedFaults};
pub(crate) use tls::{Holder, Pem, Tls, TlsError};
#[cfg(feature = "full")]
pub(crate) use {
    backup::{Unwritten, Written},
    certificates::{
        Allowance, Scope, issue_branch_certificate, issue_certificates, issue_private_certificate,
    },
    past::Past,
    server::{Placement, Server, Setup, StartError, founding_life, transport},
};

use crate::bank::{Skew, Time};

#[allow(clippy::all, clippy::unwrap_used)]
pub(crate) mod proto {
    pub(crate) use crate::wire::proto::*;
    tonic::include_proto!("grpc/client_centric_consistency");
    tonic::include_proto!("grpc/session_bank.peer");
    pub const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));
}

/// The time of day when the process first asked, advanced by a clock that never runs backwards.
pub(crate) fn now() -> Time {
    static START: LazyLock<(Time, Instant)> = LazyLock::new(|| (host_time(), Instant::now()));
    START.0 + START.1.elapsed()
}

fn host_time() -> Time {
    Time(0) + SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// What to add to [`now`] for the host's time of day. Less than a second counts as nothing, so that
/// the time between two readings cannot put dates out of order.
pub(crate) fn skew() -> Skew {
    let (before, host, after) = (now(), host_time(), now());
    let is_close = (before - host).max(host - after).as_secs() == 0;
    Skew(if is_close { 0 } else { host.0.wrapping_sub(after.0) as i64 })
}

/// Sleeps until `at`, or for ever.
pub(crate) async fn sleep_until(at: Option<Time>) {
    match at.map(|at| at - now()) {
        Some(span) if span.is_zero() => tokio::task::yield_now().await,
        Some(span) => tokio::time::sleep(span.min(crate::bank::limits::DURATION)).await,
        None => std::future::pending().await,
    }
}

/// Random bits from the operating system, for lives, marks and session ids.
pub(crate) fn entropy() -> u128 {
    let mut bytes = [0; 16];
    getrandom::fill(&mut bytes).expect("the operating system has a source of randomness");
    u128::from_le_bytes(bytes)
}

/// A life that no branch has had. 48 bits keep histories short, and a branch would need millions
/// of lives to draw one twice.
pub(crate) fn new_life() -> u64 {
    entropy() as u64 >> 16
}

/// For data that a panic elsewhere cannot leave half changed.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The innermost cause of an error, which is the one that tells a user something.
fn root_cause(error: &(dyn std::error::Error + 'static)) -> String {
    let causes = std::iter::successors(Some(error), |error| error.source());
    let root = causes.last().unwrap_or(error);
    root.downcast_ref::<tonic::Status>()
        .map_or_else(|| root.to_string(), |status| status.message().into())
}
