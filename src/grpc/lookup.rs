//! Looking up host names, which can take longer than any one try to reach a branch.
//!
//! A look-up outlives the try that began it, and the next try waits for the same one. Its answer is
//! kept for a few times as long as it took, so that of a quick resolver is always fresh.

use std::collections::HashMap;
use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use hyper_util::client::legacy::connect::dns::Name;
use tokio::sync::watch;
use tonic::codegen::{BoxFuture, Service};

use super::lock;

/// An answer is kept this many times as long as it took.
const KEPT: u32 = 3;
/// Longer than the system's resolver takes to try three servers twice.
const PATIENCE: Duration = Duration::from_secs(40);

#[derive(Clone)]
struct Answer {
    found: Result<Vec<SocketAddr>, String>,
    good_until: Instant,
}

/// The latest look-up of each name. Clones share them.
#[derive(Clone, Default)]
pub(super) struct Resolver(Arc<Mutex<HashMap<String, watch::Receiver<Option<Answer>>>>>);

impl Resolver {
    /// The sockets that `host:port` stands for.
    pub async fn sockets(&self, address: &str) -> io::Result<Vec<SocketAddr>> {
        if let Ok(socket) = address.parse() {
            return Ok(vec![socket]);
        }
        let malformed =
            || io::Error::new(io::ErrorKind::InvalidInput, "give host:port, such as 0.0.0.0:5001");
        let (host, port) = address.rsplit_once(':').ok_or_else(malformed)?;
        // The system would read `010.1` as 8.0.0.1.
        let is_name =
            !host.chars().all(|it| it.is_ascii_digit() || it == '.') && !host.contains('[');
        let port = port.parse().ok().filter(|_| is_name).ok_or_else(malformed)?;
        let found = self.look_up(host).await?.into_iter();
        Ok(found
            .map(|mut socket| {
                socket.set_port(port);
                socket
            })
            .collect())
    }

    async fn look_up(&self, host: &str) -> io::Result<Vec<SocketAddr>> {
        let mut answers = self.begin_or_join(host)?;
        match tokio::time::timeout(PATIENCE, answers.wait_for(Option::is_some)).await {
            Ok(Ok(answer)) => answer
                .iter()
                .next()
                .map_or(Ok(Vec::new()), |it| it.found.clone())
                .map_err(io::Error::other),
            _ => Err(io::Error::other(format!("the look-up of {host} gets no answer"))),
        }
    }

    fn begin_or_join(&self, host: &str) -> io::Result<watch::Receiver<Option<Answer>>> {
        let mut latest = lock(&self.0);
        let is_of_use = |answers: &&watch::Receiver<Option<Answer>>| {
            answers
                .borrow()
                .as_ref()
                .is_none_or(|it| it.found.is_ok() && Instant::now() < it.good_until)
        };
        if let Some(answers) = latest.get(host).filter(is_of_use) {
            return Ok(answers.clone());
        }
        let ((answer, answers), name) = (watch::channel(None), host.to_owned());
        // A thread of the runtime's would hold up its end for as long as the look-up hangs.
        std::thread::Builder::new().spawn(move || {
            let began = Instant::now();
            let found = (name.as_str(), 0).to_socket_addrs();
            let found = found.map(Iterator::collect).map_err(|error| error.to_string());
            answer.send_replace(Some(Answer {
                found,
                good_until: Instant::now() + KEPT * began.elapsed(),
            }));
        })?;
        latest.insert(host.into(), answers.clone());
        Ok(answers)
    }
}

/// For the connections that tonic makes.
impl Service<Name> for Resolver {
    type Response = std::vec::IntoIter<SocketAddr>;
    type Error = io::Error;
    type Future = BoxFuture<Self::Response, io::Error>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, name: Name) -> Self::Future {
        let resolver = self.clone();
        Box::pin(async move { resolver.look_up(name.as_str()).await.map(Vec::into_iter) })
    }
}
