//! Listening for calls. The benchmark's baseline does it in just the same way.

use std::io::{self, Cursor, IoSlice};
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, Chain, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::transport::server::Connected;

use super::StartError;
use super::port::{Port, Slot};
use crate::grpc::http2::{FRAME, STREAMS, WINDOW};

/// A connection that is silent this long is pinged, and closed if it stays so for as long again.
const KEEPALIVE: Duration = Duration::from_secs(20);
/// The size of the fixed words with which a caller begins HTTP/2. Pings start only after them.
const PREFACE_BYTES: usize = 24;

pub(crate) fn builder() -> tonic::transport::Server {
    tonic::transport::Server::builder()
        .http2_keepalive_interval(Some(KEEPALIVE))
        .http2_keepalive_timeout(Some(KEEPALIVE))
        .max_concurrent_streams(STREAMS as u32)
        .initial_connection_window_size(WINDOW)
        .max_frame_size(FRAME)
        .http2_max_pending_accept_reset_streams(Some(STREAMS))
        .http2_max_local_error_reset_streams(Some(STREAMS))
}

/// Connections that are ready for a server.
type Incoming<Io> = ReceiverStream<io::Result<Connection<Io>>>;

/// The connections without TLS, and the work that accepts them.
pub(crate) fn plain(
    owner: String,
    listener: TcpListener,
) -> (Incoming<TcpStream>, impl Future<Output = ()>) {
    incoming(Port::for_calls(owner, listener), async |connection| Some(connection))
}

/// The connections that get through `secure` and then begin HTTP/2, and the work that accepts them.
/// That work ends when the stream is dropped.
pub(super) fn incoming<Io, Securing>(
    port: Port,
    secure: impl Fn(TcpStream) -> Securing,
) -> (Incoming<Io>, impl Future<Output = ()>)
where
    Io: AsyncRead + Unpin + Send + 'static,
    Securing: Future<Output = Option<Io>> + Send + 'static,
{
    let (greeted, connections) = mpsc::channel(1);
    let server = greeted.clone();
    let accepting = port.accept(move |connection, slot| {
        // The server's own setting is ignored for connections that it does not accept itself.
        let _ = connection.set_nodelay(true);
        let (securing, greeted) = (secure(connection), greeted.clone());
        async move {
            let (mut io, mut preface) = (securing.await?, [0; PREFACE_BYTES]);
            io.read_exact(&mut preface).await.ok()?;
            let connection = Connection { io: Cursor::new(preface).chain(io), _slot: slot };
            greeted.send(Ok(connection)).await.ok()
        }
    });
    let work = async move {
        tokio::select! {
            () = accepting => {}
            () = server.closed() => {}
        }
    };
    (connections.into(), work)
}

pub(crate) async fn bind(address: SocketAddr) -> Result<(TcpListener, SocketAddr), StartError> {
    let bound = TcpListener::bind(address)
        .await
        .and_then(|listener| Ok((listener.local_addr()?, listener)));
    bound
        .map(|(address, listener)| (listener, address))
        .map_err(|error| StartError::Listen(address, error))
}

/// A connection whose preface has been read, and is put back in front for the server.
pub(crate) struct Connection<Io> {
    io: Chain<Cursor<[u8; PREFACE_BYTES]>, Io>,
    _slot: Slot,
}

impl<Io: AsyncRead + Unpin> Connection<Io> {
    fn socket(self: Pin<&mut Self>) -> Pin<&mut Io> {
        Pin::new(self.get_mut().io.get_mut().1)
    }
}

impl<Io: AsyncRead + Connected> Connected for Connection<Io> {
    type ConnectInfo = Io::ConnectInfo;

    fn connect_info(&self) -> Self::ConnectInfo {
        self.io.get_ref().1.connect_info()
    }
}

impl<Io: AsyncRead + Unpin> AsyncRead for Connection<Io> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_read(context, buffer)
    }
}

impl<Io: AsyncRead + AsyncWrite + Unpin> AsyncWrite for Connection<Io> {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.socket().poll_write(context, bytes)
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.socket().poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.io.get_ref().1.is_write_vectored()
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.socket().poll_flush(context)
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.socket().poll_shutdown(context)
    }
}
