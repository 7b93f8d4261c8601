//! Listening for connections. The benchmark's baseline does it in just the same way.

use std::net::SocketAddr;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio_stream::{Stream, StreamExt};
use tonic::transport::server::TcpIncoming;

use super::StartError;

/// Customers' calls that may be open at once.
pub(super) const OPEN_CALLS: usize = 8_192;
/// How long a connection may be silent before it is pinged, and how long a handshake may take.
pub(super) const KEEPALIVE: Duration = Duration::from_secs(20);

pub(crate) fn builder() -> tonic::transport::Server {
    tonic::transport::Server::builder()
        .http2_keepalive_interval(Some(KEEPALIVE))
        .max_concurrent_streams(2 * OPEN_CALLS as u32)
}

pub(crate) fn incoming(listener: TcpListener) -> impl Stream<Item = std::io::Result<TcpStream>> {
    // The server's own setting is ignored for connections that it does not accept itself.
    TcpIncoming::from(listener).with_nodelay(Some(true)).then(|accepted| async {
        // At the limit on open files, tonic would try again without a pause.
        if accepted.is_err() {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        accepted
    })
}

pub(crate) async fn bind(address: SocketAddr) -> Result<(TcpListener, SocketAddr), StartError> {
    let bound = TcpListener::bind(address)
        .await
        .and_then(|listener| Ok((listener.local_addr()?, listener)));
    bound
        .map(|(address, listener)| (listener, address))
        .map_err(|error| StartError::Listen(address, error))
}
