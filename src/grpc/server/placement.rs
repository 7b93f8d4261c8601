//! Where one branch of an input file listens and keeps its state.

use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use super::Setup;
use crate::bank::BranchId;
use crate::grpc::Routes;
use crate::history::Recorder;
use crate::scenario::{Rules, Scenario};

/// A name may be published only some time after its host has started.
const NAME_PATIENCE: Duration = Duration::from_secs(120);
const NAME_PAUSE: Duration = Duration::from_millis(500);
/// What Debian's `/etc/hosts` gives as the address of the host's own name.
const THIS_HOST: IpAddr = IpAddr::V4(Ipv4Addr::new(127, 0, 1, 1));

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
    pub async fn set_up(
        self,
        id: BranchId,
        scenario: &Scenario,
        rules: &Rules,
        routes: Routes,
        way_out: &str,
    ) -> Result<Setup, String> {
        let may_leave_loopback = routes.tls().is_some() || self.insecure;
        let allow = |address: &str, socket: SocketAddr| {
            if socket.ip().to_canonical().is_loopback() || may_leave_loopback {
                return Ok(socket);
            }
            Err(format!(
                "cannot listen on {address}: beyond loopback, anyone who can connect could move money. Use {way_out}"
            ))
        };
        let address = self.listen.clone().or_else(|| routes.address(id)).unwrap_or_default();
        let mut listen = allow(&address, look_up(id, &address, &routes).await?)?;
        if self.listen.is_none() && hides_behind_loopback(&address, listen) {
            let (ip, everywhere) =
                (listen.ip(), SocketAddr::from((Ipv4Addr::UNSPECIFIED, listen.port())));
            let outcome = if ip == THIS_HOST && may_leave_loopback {
                listen = everywhere;
                format!("so the branch listens on {everywhere}")
            } else if may_leave_loopback {
                format!(
                    "so no other host can reach the branch. If one should, have it listen on {everywhere}"
                )
            } else {
                format!("so no other host can reach the branch. If one should, use {way_out}")
            };
            tracing::warn!("Branch({id}): On this host, {address} stands for {ip}, {outcome}");
        }
        let metrics = match &self.metrics {
            Some(address) => Some(allow(address, look_up(id, address, &routes).await?)?),
            None => None,
        };
        Ok(Setup {
            id,
            config: rules.config(scenario),
            settings: rules.settings(),
            founding: None,
            data_dir: self.data_dir,
            listen,
            metrics,
            routes,
            recorder: Recorder::default(),
        })
    }
}

/// Whether a name that means some other address to other hosts means loopback here.
fn hides_behind_loopback(address: &str, socket: SocketAddr) -> bool {
    let is_number = address.parse::<SocketAddr>().is_ok();
    socket.ip().is_loopback() && !is_number && !address.to_lowercase().contains("localhost")
}

async fn look_up(id: BranchId, address: &str, routes: &Routes) -> Result<SocketAddr, String> {
    let (began, mut has_warned) = (Instant::now(), false);
    let found = loop {
        match routes.look_up(address).await {
            Err(error)
                if error.kind() != ErrorKind::InvalidInput && began.elapsed() < NAME_PATIENCE =>
            {
                if !std::mem::replace(&mut has_warned, true) {
                    let most = NAME_PATIENCE.as_secs();
                    tracing::warn!(
                        "Branch({id}): Waits up to {most} s for {address} to be known: {error}"
                    );
                }
                tokio::time::sleep(NAME_PAUSE).await;
            }
            found => {
                break found.map_err(|error| format!("cannot listen on {address}: {error}"))?;
            }
        }
    };
    // A name with both kinds of address is reached over IPv4 by every client.
    let socket = found.into_iter().min_by_key(SocketAddr::is_ipv6);
    socket.ok_or_else(|| format!("cannot listen on {address}: the name has no address"))
}
