//! Accepting connections, so that silent ones cannot crowd out the rest or use up the open files.
//!
//! A new connection has a short time for its *greeting*: what it must say before something else
//! looks after it. A port that is full makes room by closing the oldest one that has not greeted.

use std::collections::{BTreeMap, VecDeque};
use std::fmt::Arguments;
use std::io::ErrorKind;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::task::{AbortHandle, JoinSet};

use crate::grpc::lock;

const GREETING: Duration = Duration::from_secs(10);
/// The pause after a connection could not be accepted, and no other could be closed for it.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
/// Callers try again and again, so each kind of fault is warned of only this often.
const WARNING_PERIOD: Duration = Duration::from_secs(60);

/// A connection counts against its port's limit until this is dropped.
pub(super) type Slot = OwnedSemaphorePermit;

pub(super) struct Port {
    listener: TcpListener,
    /// The most that may be open at once.
    connections: usize,
    greeting: Duration,
    pub warnings: Arc<Warnings>,
}

impl Port {
    /// Leaves a quarter of the open files to the disk, the links to peers and the metrics.
    pub fn for_calls(owner: String, listener: TcpListener) -> Self {
        Self::new(owner, listener, open_files() / 4 * 3)
    }

    pub fn for_metrics(owner: String, listener: TcpListener) -> Self {
        Self::new(owner, listener, (open_files() / 16).clamp(1, 256))
    }

    fn new(owner: String, listener: TcpListener, connections: usize) -> Self {
        let warnings = Arc::new(Warnings { owner, last: Mutex::default() });
        Self { listener, connections, greeting: GREETING, warnings }
    }

    /// Has each connection greeted in a task of its own, for as long as this future is polled.
    pub async fn accept<Greeting>(self, greet: impl Fn(TcpStream, Slot) -> Greeting)
    where
        Greeting: Future<Output: Send> + Send + 'static,
    {
        let slots = Arc::new(Semaphore::new(self.connections));
        let mut greetings = Greetings::default();
        loop {
            let connection = self.next_connection(&mut greetings).await;
            if let Some(slot) = self.find_slot(&slots, &mut greetings).await {
                greetings.begin(tokio::time::timeout(self.greeting, greet(connection, slot)));
            }
        }
    }

    async fn next_connection(&self, greetings: &mut Greetings) -> TcpStream {
        loop {
            let error = match self.listener.accept().await {
                Ok((connection, _)) => return connection,
                Err(error) => error,
            };
            if matches!(error.kind(), ErrorKind::ConnectionAborted | ErrorKind::ConnectionReset) {
                continue;
            }
            let port = self.number();
            self.warnings.note("accept", format_args!("Port {port} cannot accept: {error}"));
            if !greetings.close_oldest().await {
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
        }
    }

    /// `None` if the port is full of connections that have greeted.
    async fn find_slot(&self, slots: &Arc<Semaphore>, greetings: &mut Greetings) -> Option<Slot> {
        loop {
            if let Ok(slot) = slots.clone().try_acquire_owned() {
                return Some(slot);
            }
            let has_closed_one = greetings.close_oldest().await;
            let remedy = if has_closed_one {
                "those that have said nothing are closed to make room"
            } else {
                "new ones are turned away. A higher limit on open files allows more"
            };
            let (port, most) = (self.number(), self.connections);
            self.warnings.note(
                remedy,
                format_args!("Port {port} has its limit of {most} connections, so {remedy}"),
            );
            if !has_closed_one {
                return None;
            }
        }
    }

    fn number(&self) -> u16 {
        self.listener.local_addr().map_or(0, |address| address.port())
    }
}

/// How many files this process may have open.
fn open_files() -> usize {
    #[cfg(unix)]
    if let Ok((soft_limit, _)) = rlimit::Resource::NOFILE.get() {
        return soft_limit.min(1 << 20) as usize;
    }
    16_384
}

/// The connections that have yet to greet. Dropping this closes them.
#[derive(Default)]
struct Greetings {
    tasks: JoinSet<()>,
    /// The oldest is first. Some have ended.
    order: VecDeque<AbortHandle>,
}

impl Greetings {
    fn begin(&mut self, greeting: impl Future + Send + 'static) {
        while self.tasks.try_join_next().is_some() {}
        if self.order.len() > 2 * self.tasks.len() {
            self.order.retain(|task| !task.is_finished());
        }
        self.order.push_back(self.tasks.spawn(async { drop(greeting.await) }));
    }

    /// Returns false if there is none.
    async fn close_oldest(&mut self) -> bool {
        let mut oldest_first = std::iter::from_fn(|| self.order.pop_front());
        let Some(oldest) = oldest_first.find(|task| !task.is_finished()) else { return false };
        oldest.abort();
        while !oldest.is_finished() {
            self.tasks.join_next().await;
        }
        true
    }
}

/// Warns of each kind of fault once in a while.
pub(super) struct Warnings {
    /// Who listens, as the log names them.
    owner: String,
    last: Mutex<BTreeMap<&'static str, Instant>>,
}

impl Warnings {
    pub fn note(&self, kind: &'static str, text: Arguments<'_>) {
        let mut last = lock(&self.last);
        if last.get(kind).is_none_or(|at| at.elapsed() >= WARNING_PERIOD) {
            last.insert(kind, Instant::now());
            tracing::warn!("{}: {text}", self.owner);
        } else {
            self.debug(text);
        }
    }

    pub fn debug(&self, text: Arguments<'_>) {
        tracing::debug!("{}: {text}", self.owner);
    }
}

#[cfg(test)]
mod tests {
    use std::net::SocketAddr;

    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    /// A port for two connections. The greeting is one byte, and then it echoes.
    async fn echo(greeting: Duration) -> SocketAddr {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let port = Port { greeting, ..Port::new("Echo".into(), listener, 2) };
        tokio::spawn(port.accept(async |mut connection: TcpStream, slot| {
            if connection.peek(&mut [0]).await.is_ok() {
                tokio::spawn(async move {
                    let (mut from, mut to) = connection.split();
                    let _ = tokio::io::copy(&mut from, &mut to).await;
                    drop(slot);
                });
            }
        }));
        address
    }

    async fn is_served(connection: &mut TcpStream) -> bool {
        connection.write_u8(7).await.is_ok() && connection.read_u8().await.is_ok()
    }

    async fn connect(address: SocketAddr) -> TcpStream {
        TcpStream::connect(address).await.unwrap()
    }

    #[tokio::test]
    async fn a_connection_that_does_not_greet_in_time_is_closed() {
        let mut silent = connect(echo(Duration::from_millis(20)).await).await;
        let read = tokio::time::timeout(Duration::from_secs(90), silent.read(&mut [0])).await;
        assert_eq!(read.unwrap().unwrap(), 0);
    }

    #[tokio::test]
    async fn a_full_port_closes_the_oldest_silent_connection_and_then_turns_new_ones_away() {
        let address = echo(Duration::from_secs(3_600)).await;
        let (mut oldest, mut older) = (connect(address).await, connect(address).await);
        let mut newest = connect(address).await;
        assert!(is_served(&mut newest).await);
        assert!(!is_served(&mut oldest).await);
        assert!(is_served(&mut older).await);

        assert!(!is_served(&mut connect(address).await).await);
        assert!(is_served(&mut newest).await);

        older.shutdown().await.unwrap();
        assert_eq!(older.read(&mut [0]).await.unwrap(), 0);
        assert!(is_served(&mut connect(address).await).await);
    }
}
