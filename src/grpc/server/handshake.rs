//! The branch's end of TLS handshakes. tonic could make them, but would not say why one failed.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{
    AlertDescription, CertificateError, Error, RootCertStore, ServerConfig,
};
use tokio_rustls::server::TlsStream;
use tokio_stream::wrappers::ReceiverStream;
use tokio_stream::{Stream, StreamExt};

use super::transport::{self, KEEPALIVE};
use crate::bank::BranchId;
use crate::grpc::Tls;
use crate::grpc::certificates::cryptography;

/// Callers try again and again, so each kind of fault is warned of only this often.
const WARNING_PERIOD: Duration = Duration::from_secs(60);

/// Shows the branch's certificate, and demands one that an authority of `ca.pem` has signed.
pub(super) fn acceptor(tls: &Tls) -> Result<TlsAcceptor, Box<dyn std::error::Error>> {
    let provider = Arc::new(cryptography());
    let mut authorities = RootCertStore::empty();
    authorities.add_parsable_certificates(tls.authorities());
    let verifier =
        WebPkiClientVerifier::builder_with_provider(authorities.into(), provider.clone())
            .build()?;
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_client_cert_verifier(verifier)
        .with_single_cert(tls.chain(), tls.key()?)?;
    config.alpn_protocols = vec![b"h2".to_vec()];
    Ok(Arc::new(config).into())
}

/// The connections whose handshakes succeed, and the work that makes them.
pub(super) fn incoming(
    id: BranchId,
    acceptor: TlsAcceptor,
    listener: TcpListener,
) -> (impl Stream<Item = io::Result<TlsStream<TcpStream>>>, impl Future<Output = ()>) {
    let (secured, connections) = mpsc::channel(1);
    let work = async move {
        let mut accepted = pin!(transport::incoming(listener));
        let (mut handshakes, mut warnings) = (JoinSet::new(), Warnings::default());
        loop {
            tokio::select! {
                Some(connection) = accepted.next() => {
                    handshakes.spawn(shake_hands(acceptor.clone(), connection));
                }
                Some(ended) = handshakes.join_next() => match ended.ok().flatten() {
                    Some((_, Ok(connection))) => drop(secured.send(Ok(connection)).await),
                    Some((caller, Err(error))) => warnings.note(id, caller, &error),
                    None => {}
                },
                () = secured.closed() => return,
            }
        }
    };
    (ReceiverStream::new(connections), work)
}

/// `None` if the caller has gone, or stays silent.
async fn shake_hands(
    acceptor: TlsAcceptor,
    connection: io::Result<TcpStream>,
) -> Option<(SocketAddr, io::Result<TlsStream<TcpStream>>)> {
    let connection = connection.ok()?;
    let caller = connection.peer_addr().ok()?;
    Some((caller, tokio::time::timeout(KEEPALIVE, acceptor.accept(connection)).await.ok()?))
}

/// When each kind of fault was last warned of.
#[derive(Default)]
struct Warnings(BTreeMap<&'static str, Instant>);

impl Warnings {
    fn note(&mut self, id: BranchId, caller: SocketAddr, error: &io::Error) {
        let fault = error.get_ref().and_then(|inner| inner.downcast_ref()).and_then(explain);
        let is_due =
            |fault: &&str| self.0.get(*fault).is_none_or(|at| at.elapsed() >= WARNING_PERIOD);
        match fault.filter(is_due) {
            Some(fault) => {
                self.0.insert(fault, Instant::now());
                tracing::warn!("Branch({id}): The caller at {caller} {fault} ({error})");
            }
            None => tracing::debug!("Branch({id}): No handshake with {caller}: {error}"),
        }
    }
}

/// What the caller did, if the error is about a certificate.
fn explain(error: &Error) -> Option<&'static str> {
    use {AlertDescription as Alert, CertificateError as Theirs};
    Some(match error {
        Error::NoCertificatesPresented => "showed no certificate",
        Error::InvalidCertificate(fault) => match fault {
            Theirs::Expired | Theirs::ExpiredContext { .. } => "showed an expired certificate",
            Theirs::NotValidYet | Theirs::NotValidYetContext { .. } => {
                "showed a certificate that is not valid yet"
            }
            Theirs::InvalidPurpose | Theirs::InvalidPurposeContext { .. } => {
                "showed a certificate that lacks the extended key usage clientAuth"
            }
            Theirs::UnknownIssuer | Theirs::BadSignature => {
                "showed a certificate that no authority in this branch's ca.pem has signed"
            }
            _ => "showed an unfit certificate",
        },
        Error::AlertReceived(Alert::CertificateExpired) => {
            "refused this branch's certificate as expired, or not valid yet"
        }
        Error::AlertReceived(Alert::UnknownCA | Alert::DecryptError) => {
            "does not trust the authority of this branch's certificate"
        }
        Error::AlertReceived(
            Alert::BadCertificate | Alert::UnsupportedCertificate | Alert::CertificateUnknown,
        ) => "refused this branch's certificate as unfit, or meant another branch",
        _ => return None,
    })
}
