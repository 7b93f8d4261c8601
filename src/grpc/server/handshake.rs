//! The branch's end of TLS handshakes. tonic could make them, but would not say why one failed.

use std::sync::Arc;

use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use tokio_rustls::rustls::{AlertDescription, CertificateError, Error, ServerConfig};
use tokio_rustls::server::TlsStream;

use super::port::Warnings;
use crate::grpc::Tls;
use crate::grpc::tls::cryptography;

/// Shows the branch's certificate, and demands one that an authority of `ca.pem` has signed.
pub(super) fn acceptor(tls: &Tls) -> Result<TlsAcceptor, Box<dyn std::error::Error>> {
    let provider = Arc::new(cryptography());
    let verifier =
        WebPkiClientVerifier::builder_with_provider(tls.roots(), provider.clone()).build()?;
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()?
        .with_client_cert_verifier(verifier)
        .with_single_cert(tls.chain(), tls.key()?)
        .map_err(|error| match error {
            Error::InconsistentKeys(_) => tls.wrong_key().into(),
            other => Box::<dyn std::error::Error>::from(other),
        })?;
    config.alpn_protocols = vec![b"h2".to_vec()];
    // A session that is resumed shows no certificate at either end, so it would outlive them.
    config.session_storage = Arc::new(NoServerSessionStorage {});
    config.send_tls13_tickets = 0;
    Ok(Arc::new(config).into())
}

/// `None` if the handshake fails.
pub(super) async fn shake_hands(
    acceptor: TlsAcceptor,
    connection: TcpStream,
    warnings: Arc<Warnings>,
) -> Option<TlsStream<TcpStream>> {
    let caller = connection.peer_addr().ok()?;
    let (error, mut connection) = match acceptor.accept(connection).into_fallible().await {
        Ok(secured) => return Some(secured),
        Err(failed) => failed,
    };
    match error.get_ref().and_then(|inner| inner.downcast_ref()).and_then(explain) {
        Some(fault) => {
            warnings.note(fault, format_args!("The caller at {caller} {fault} ({error})"));
        }
        None => warnings.debug(format_args!("No handshake with {caller}: {error}")),
    }
    // Closing with bytes unread would reset the connection, and the caller could miss the alert
    // that says what is wrong.
    connection.shutdown().await.ok()?;
    tokio::io::copy(&mut connection, &mut tokio::io::sink()).await.ok()?;
    None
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
