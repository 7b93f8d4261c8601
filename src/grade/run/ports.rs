//! What else had a program's ports, so that the program is not blamed for it.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, TcpListener};
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::process::{Ended, Process};
use super::system::{self, Listener};

/// A port stays taken for up to a minute after its connection has ended.
const LINGER: Duration = Duration::from_secs(65);

pub(super) enum Clash {
    /// Another process listened on the port. gRPC lets several servers share one, and the system
    /// then hands each connection to any of them.
    Listener { port: u16, owner: Option<u32> },
    /// The program could not open these ports, although nobody listens there. The system lends the
    /// course's ports to outgoing connections, such as those of the run before.
    Lent(BTreeSet<u16>),
}

/// The sockets that listened before a run.
pub(super) struct Others {
    listeners: BTreeSet<Listener>,
    /// Ports that the program has opened.
    opened: BTreeSet<u16>,
}

impl Others {
    pub fn now() -> Self {
        Self { listeners: system::listeners(), opened: BTreeSet::new() }
    }

    /// Notes the program's ports, if it may have joined one that was taken.
    pub fn look(&mut self, running: &[Process]) {
        let was_taken = |(port, _): &Listener| self.listeners.iter().any(|(old, _)| old == port);
        if system::listeners().difference(&self.listeners).any(was_taken) {
            self.opened.extend(running.iter().flat_map(Process::ports));
        }
    }

    /// `called` are the ports that the program was seen to connect to.
    pub fn clash(mut self, called: impl Iterator<Item = u16>, ended: &[Ended]) -> Option<Clash> {
        let refused: BTreeSet<_> = ended.iter().flat_map(|it| refused_ports(&it.errors)).collect();
        self.opened.extend(called.chain(refused.iter().copied()));
        let now = system::listeners();
        let shared =
            self.listeners.intersection(&now).filter(|(port, _)| self.opened.contains(port));
        let mut shared = shared.map(|listener| (listener.0, system::owner(listener)));
        match shared.find(|(_, owner)| *owner != Some(std::process::id())) {
            Some((port, owner)) => Some(Clash::Listener { port, owner }),
            None => (!refused.is_empty()).then_some(Clash::Lent(refused)),
        }
    }
}

/// The ports in lines such as grpcio's `Failed to bind to address [::]:50001; set ...`.
fn refused_ports(log: &[u8]) -> Vec<u16> {
    let port = |line: &str| {
        let starts = ["Failed to bind to address ", "cannot listen on "];
        let (_, rest) = starts.iter().find_map(|start| line.split_once(start))?;
        rest.split([' ', ';']).next()?.trim_end_matches(':').rsplit(':').next()?.parse::<u16>().ok()
    };
    String::from_utf8_lossy(log).lines().filter_map(port).collect()
}

pub(super) async fn wait_until_free(ports: &BTreeSet<u16>) {
    let is_taken = |port: &u16| {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, *port));
        listener.is_err_and(|error| error.kind() == std::io::ErrorKind::AddrInUse)
    };
    let deadline = Instant::now() + LINGER;
    while ports.iter().any(is_taken) && Instant::now() < deadline {
        sleep(Duration::from_millis(200)).await;
    }
}
