//! Stands between a program's gRPC channels and its branches, and tells [`Traffic`] of each call.
//!
//! gRPC's C core, which Python uses, opens every channel through the HTTP proxy that the variable
//! `grpc_proxy` names. This one speaks HTTP/2 to both sides, so that it can hold one call back and
//! let others on the same connection pass. It connects only to this machine's loopback.

use std::collections::BTreeSet;
use std::future::poll_fn;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use h2::client::SendRequest;
use h2::server::SendResponse;
use h2::{RecvStream, SendStream};
use percent_encoding::percent_decode;
use prost::bytes::Bytes;
use tokio::io::{AsyncReadExt, AsyncWriteExt, copy_bidirectional};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};
use tonic::codegen::http::{HeaderMap, Request, Response};

use crate::bank::Time;
use crate::grade::messages::{Message, Pace, Reply, Traffic};

/// How often a held call asks whether it may go on.
const TICK: Duration = Duration::from_millis(5);
/// How long a port that is not open yet is tried. Many programs start their customers a moment
/// after their branches, and a busy grader must not make that moment too short.
const STARTING: Duration = Duration::from_secs(3);
/// How long a call's first message is waited for. In a stream the server may speak first.
const FIRST_MESSAGE: Duration = Duration::from_secs(2);
const HEAD_BYTES: usize = 4 << 10;
const MESSAGE_BYTES: usize = 64 << 10;

/// What has passed so far.
#[derive(Clone)]
pub(super) struct Seen {
    pub traffic: Traffic,
    /// Every port that was connected to.
    pub ports: BTreeSet<u16>,
    /// Whether a channel was meant for some other address than loopback, and was turned away.
    pub has_refused: bool,
    pace: Option<Pace>,
    start: Instant,
}

#[derive(Clone)]
struct Shared(Arc<Mutex<Seen>>);

impl Shared {
    fn lock(&self) -> MutexGuard<'_, Seen> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Does something with the traffic, the pace and the time.
    fn with<T>(&self, act: impl FnOnce(&mut Traffic, Option<Pace>, Time) -> T) -> T {
        let mut seen = self.lock();
        let (pace, now) = (seen.pace, Time(0) + seen.start.elapsed());
        act(&mut seen.traffic, pace, now)
    }
}

/// Dropping it closes all of its connections.
pub(super) struct Proxy {
    address: SocketAddr,
    shared: Shared,
    _task: JoinSet<()>,
}

impl Proxy {
    /// With a pace, it holds propagation back.
    pub async fn start(traffic: Traffic, pace: Option<Pace>) -> io::Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let (address, start) = (listener.local_addr()?, Instant::now());
        let seen = Seen { traffic, ports: BTreeSet::new(), has_refused: false, pace, start };
        let (shared, mut task) = (Shared(Arc::new(Mutex::new(seen))), JoinSet::new());
        task.spawn(accept(listener, shared.clone()));
        Ok(Self { address, shared, _task: task })
    }

    /// The variables that send a program's channels here, whatever `no_proxy` exempts.
    pub fn variables(&self) -> Vec<(&'static str, String)> {
        vec![
            ("grpc_proxy", format!("http://{}", self.address)),
            ("no_grpc_proxy", "invalid".into()),
        ]
    }

    pub fn calls(&self) -> usize {
        self.shared.lock().traffic.calls.len()
    }

    pub fn has_refused(&self) -> bool {
        self.shared.lock().has_refused
    }

    pub fn finish(self) -> Seen {
        self.shared.lock().clone()
    }
}

async fn accept(listener: TcpListener, shared: Shared) {
    let mut connections = JoinSet::new();
    loop {
        match listener.accept().await {
            Ok((caller, _)) => _ = connections.spawn(tunnel(caller, shared.clone())),
            Err(_) => sleep(TICK).await,
        }
        while connections.try_join_next().is_some() {}
    }
}

/// Answers one `CONNECT`, and carries what follows it.
async fn tunnel(mut caller: TcpStream, shared: Shared) -> io::Result<()> {
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") && head.len() < HEAD_BYTES {
        head.push(caller.read_u8().await?);
    }
    let Some(addresses) = loopback_target(&String::from_utf8_lossy(&head)) else {
        shared.lock().has_refused = true;
        return caller.write_all(b"HTTP/1.1 403 Forbidden\r\n\r\n").await;
    };
    let deadline = Instant::now() + STARTING;
    let mut callee = loop {
        match TcpStream::connect(&addresses[..]).await {
            Ok(callee) => break callee,
            Err(_) if Instant::now() < deadline => sleep(10 * TICK).await,
            Err(_) => return caller.write_all(b"HTTP/1.1 502 Connection refused\r\n\r\n").await,
        }
    };
    let port = addresses[0].port();
    shared.lock().ports.insert(port);
    caller.set_nodelay(true).and(callee.set_nodelay(true))?;
    caller.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await?;
    // HTTP/2 begins with `PRI`. Anything else, such as TLS, passes unseen.
    let mut first = [0];
    caller.peek(&mut first).await?;
    if first != *b"P" {
        return copy_bidirectional(&mut caller, &mut callee).await.map(drop);
    }
    carry_calls(caller, callee, port, shared).await.map_err(io::Error::other)
}

/// The addresses to try for `CONNECT localhost:50001`. No name is looked up.
fn loopback_target(head: &str) -> Option<Vec<SocketAddr>> {
    let target = head.strip_prefix("CONNECT ")?.split(' ').next()?;
    let target = percent_decode(target.as_bytes()).decode_utf8().ok()?;
    let (host, port) = target.rsplit_once(':')?;
    let (host, port) = (host.trim_matches(['[', ']']), port.parse().ok()?);
    let both = vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()];
    let hosts = match host.parse::<IpAddr>() {
        Ok(address) if address.is_loopback() => vec![address],
        Ok(address) if address.is_unspecified() => both,
        _ if host.eq_ignore_ascii_case("localhost") => both,
        _ => return None,
    };
    Some(hosts.into_iter().map(|host| SocketAddr::new(host, port)).collect())
}

async fn carry_calls(
    caller: TcpStream,
    callee: TcpStream,
    port: u16,
    shared: Shared,
) -> Result<(), h2::Error> {
    let (sender, onward) = h2::client::handshake(callee).await?;
    let mut incoming = h2::server::handshake(caller).await?;
    let (mut calls, mut is_open) = (JoinSet::new(), true);
    tokio::pin!(onward);
    loop {
        tokio::select! {
            call = incoming.accept() => {
                let Some(Ok((request, respond))) = call else { break };
                calls.spawn(carry_call(request, respond, sender.clone(), port, shared.clone()));
                while calls.try_join_next().is_some() {}
            }
            _ = &mut onward, if is_open => {
                is_open = false;
                incoming.graceful_shutdown();
            }
        }
    }
    // What was sent is on its way, even if its caller has left.
    drop(incoming);
    tokio::select! {
        _ = calls.join_all() => Ok(()),
        ended = onward, if is_open => ended,
    }
}

async fn carry_call(
    request: Request<RecvStream>,
    mut respond: SendResponse<Bytes>,
    sender: SendRequest<Bytes>,
    port: u16,
    shared: Shared,
) {
    let (head, mut body) = request.into_parts();
    let mut start = Vec::new();
    let _ = timeout(FIRST_MESSAGE, read_message(&mut body, &mut start)).await;
    let (message, deadline) = (decode(&start).unwrap_or_default(), deadline(&head.headers));
    let path = head.uri.path();
    let place = shared.with(|traffic, _, now| traffic.send(port, path, message, deadline, now));
    while place.is_some_and(|it| !shared.with(|traffic, pace, now| traffic.deliver(it, pace, now)))
    {
        sleep(TICK).await;
    }
    // The first word of the outcome is noted, and before the caller can act on it.
    let note = |content| {
        let is_open = |traffic: &Traffic| place.filter(|it| traffic.calls[*it].reply.is_none());
        shared.with(|traffic, _, at| {
            is_open(traffic).map(|it| traffic.answer(it, Reply { at, content }))
        })
    };
    let exchange = async {
        let (response, onward) =
            sender.ready().await?.send_request(Request::from_parts(head, ()), false)?;
        let answer = async {
            let (head, mut body) = response.await?.into_parts();
            if body.is_end_stream() {
                note(Err(status(&head.headers)));
                return respond.send_response(Response::from_parts(head, ()), true).map(drop);
            }
            let back = respond.send_response(Response::from_parts(head, ()), false);
            let mut start = Vec::new();
            read_message(&mut body, &mut start).await?;
            decode(&start).map(|message| note(Ok(message)));
            pass_on(start, body, back?, |trailers| _ = note(Err(status(trailers)))).await
        };
        let ask = async {
            let _ = pass_on(start, body, onward, |_| ()).await;
            std::future::pending().await
        };
        tokio::select! { answered = answer => answered, never = ask => never }
    };
    if exchange.await.is_err() {
        note(Err("the connection was lost".into()));
        let unavailable = tonic::Status::unavailable("the connection was lost").into_http();
        let _ = respond.send_response(unavailable, true);
    }
}

/// Reads until the first message is whole, or is known to be large, or the body ends.
async fn read_message(body: &mut RecvStream, bytes: &mut Vec<u8>) -> Result<(), h2::Error> {
    while decode(bytes).is_none()
        && let Some(chunk) = body.data().await.transpose()?
    {
        body.flow_control().release_capacity(chunk.len())?;
        bytes.extend(chunk);
    }
    Ok(())
}

/// The first message of a body. Before each stand a flag and its length.
fn decode(bytes: &[u8]) -> Option<Message> {
    let ([_, length @ ..], rest) = bytes.split_first_chunk::<5>()?;
    rest.get(..MESSAGE_BYTES.min(u32::from_be_bytes(*length) as usize)).map(Message::decode)
}

/// Sends what has been read of a body, and then the rest of it as fast as it is taken.
async fn pass_on(
    start: Vec<u8>,
    mut body: RecvStream,
    mut onward: SendStream<Bytes>,
    at_end: impl FnOnce(&HeaderMap),
) -> Result<(), h2::Error> {
    if !start.is_empty() {
        onward.send_data(start.into(), false)?;
    }
    // A caller that has left since it sent its message has still sent it.
    while let Some(Ok(chunk)) = body.data().await {
        onward.reserve_capacity(chunk.len());
        while onward.capacity() == 0 && !chunk.is_empty() {
            let Some(Ok(_)) = poll_fn(|context| onward.poll_capacity(context)).await else { break };
        }
        body.flow_control().release_capacity(chunk.len())?;
        onward.send_data(chunk, false)?;
    }
    match body.trailers().await {
        Ok(Some(trailers)) => {
            at_end(&trailers);
            onward.send_trailers(trailers)
        }
        _ => onward.send_data(Bytes::new(), true),
    }
}

/// `Unknown: Exception calling application`.
fn status(headers: &HeaderMap) -> String {
    let status = tonic::Status::from_header_map(headers);
    status.map_or("no reply".into(), |it| format!("{:?}: {}", it.code(), it.message()))
}

fn deadline(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get("grpc-timeout")?.to_str().ok()?;
    let (number, unit) = text.split_at_checked(text.len().checked_sub(1)?)?;
    let units = [("n", "ns"), ("u", "us"), ("m", "ms"), ("S", "s"), ("M", "m"), ("H", "h")];
    let (_, unit) = units.into_iter().find(|(letter, _)| *letter == unit)?;
    humantime::parse_duration(&format!("{number}{unit}")).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_loopback_is_a_target() {
        let targets = |target| loopback_target(&format!("CONNECT {target} HTTP/1.1\r\n\r\n"));
        for target in ["localhost:7", "127.0.0.2:7", "[::1]:7", "[::]:7", "%5B::%5D:7", "0.0.0.0:7"]
        {
            let addresses = targets(target).unwrap();
            assert!(addresses.iter().all(|it| it.ip().is_loopback() && it.port() == 7), "{target}");
        }
        for target in ["192.0.2.1:7", "localhost.example:7", "[2001:db8::1]:7", "localhost"] {
            assert_eq!(targets(target), None, "{target}");
        }
    }
}
