//! Where one branch of an input file listens and keeps its state.

use std::net::{SocketAddr, ToSocketAddrs};
use std::path::PathBuf;

use super::Setup;
use crate::bank::BranchId;
use crate::grpc::Routes;
use crate::history::Recorder;
use crate::scenario::{Rules, Scenario};

/// What a branch's own host decides, for the `branch` program and the library alike.
#[derive(Clone, Debug, Default)]
pub(crate) struct Placement {
    pub data_dir: Option<PathBuf>,
    /// In place of the branch's address in the file.
    pub listen: Option<String>,
    pub metrics: Option<String>,
    /// It may listen beyond loopback even without TLS.
    pub insecure: bool,
}

impl Placement {
    /// Sets up a branch that records nothing. `way_out` names, as the user knows them, the settings
    /// that let it listen beyond loopback.
    pub fn set_up(
        self,
        id: BranchId,
        scenario: &Scenario,
        rules: &Rules,
        routes: Routes,
        way_out: &str,
    ) -> Result<Setup, String> {
        let may_leave_loopback = routes.tls().is_some() || self.insecure;
        let socket = |address: String| {
            let refuse = |why| format!("cannot listen on {address}: {why}");
            let socket = look_up(&address).map_err(refuse)?;
            if socket.ip().to_canonical().is_loopback() || may_leave_loopback {
                return Ok(socket);
            }
            Err(refuse(format!(
                "beyond loopback, anyone who can connect could move money. Use {way_out}"
            )))
        };
        Ok(Setup {
            id,
            config: rules.config(scenario),
            settings: rules.settings(),
            founding: None,
            data_dir: self.data_dir,
            listen: socket(self.listen.or_else(|| routes.address(id)).unwrap_or_default())?,
            metrics: self.metrics.map(socket).transpose()?,
            routes,
            recorder: Recorder::default(),
        })
    }
}

fn look_up(address: &str) -> Result<SocketAddr, String> {
    let found = address.to_socket_addrs();
    let found = found.map_err(|error| format!("{error}; give host:port, such as 0.0.0.0:5001"))?;
    // A name with both kinds of address is reached over IPv4 by every client.
    found.min_by_key(SocketAddr::is_ipv6).ok_or_else(|| "the name has no address".into())
}
