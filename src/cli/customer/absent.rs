//! Tells a user who has forgotten to start the branches how to do so.

use std::convert::Infallible;
use std::io::ErrorKind;
use std::path::Path;
use std::time::Duration;

use tokio::net::TcpStream;

use crate::bank::{BranchId, Target};
use crate::cli::options::Network;
use crate::cli::{logging, quote};
use crate::grpc::Routes;
use crate::scenario::Plan;

/// A call that is answered sooner than this makes no extra connection.
const GRACE: Duration = Duration::from_millis(100);

/// Says so if nothing listens where the first event goes. The customer keeps trying meanwhile,
/// since the programs may be started in any order.
pub(super) async fn watch(
    file: &Path,
    network: &Network,
    plan: &Plan,
    routes: &Routes,
) -> Infallible {
    tokio::time::sleep(GRACE).await;
    if let Some((branch, address)) = first_absent(plan, routes).await {
        let (file, flags) = (quote(file), network.flags());
        logging::say(format_args!(
            "note: nothing listens at {address}, the address of branch {branch}. Still trying. \
             In another terminal, start all branches with `branch {file}{flags}`, or add \
             `--id {branch}` for this one"
        ));
    }
    std::future::pending().await
}

/// A branch that the first event may go to, if all such branches refuse connections.
async fn first_absent(plan: &Plan, routes: &Routes) -> Option<(BranchId, String)> {
    let branches = match plan.visits.iter().flat_map(|visit| &visit.steps).next()?.target {
        Target::Branch(branch) => vec![branch],
        Target::Any => plan.branches.to_vec(),
    };
    for branch in &branches {
        let error = TcpStream::connect(routes.address(*branch)?).await.err()?;
        if error.kind() != ErrorKind::ConnectionRefused {
            return None;
        }
    }
    let first = *branches.first()?;
    Some((first, routes.address(first)?))
}
