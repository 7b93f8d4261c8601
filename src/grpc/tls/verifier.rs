//! What a caller demands of a branch's certificate.

use std::sync::Arc;

use rustls_pki_types::{CertificateDer, ServerName, UnixTime};
use tokio_rustls::rustls::client::WebPkiServerVerifier;
use tokio_rustls::rustls::client::danger::{
    HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier,
};
use tokio_rustls::rustls::{CertificateError, DigitallySignedStruct, Error, SignatureScheme};
use webpki::KeyUsage;

use super::Term;

/// Does all that rustls does, but for the branch's name in place of the one that the handshake
/// sends, by which a proxy may route. It also refuses an authority that has expired.
#[derive(Debug)]
pub(super) struct BranchVerifier {
    pub name: ServerName<'static>,
    pub authorities: Vec<CertificateDer<'static>>,
    pub usual: Arc<WebPkiServerVerifier>,
}

impl ServerCertVerifier for BranchVerifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _sent: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let verified = self.usual.verify_server_cert(own, intermediates, &self.name, ocsp, now)?;
        let chain = [std::slice::from_ref(own), intermediates].concat();
        match Term::of(&chain, &self.authorities, KeyUsage::server_auth(), now) {
            Ok(term) if now <= term.end() => Ok(verified),
            Ok(term) => {
                Err(CertificateError::ExpiredContext { time: now, not_after: term.end() }.into())
            }
            Err(_) => Err(CertificateError::UnknownIssuer.into()),
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.usual.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.usual.supported_verify_schemes()
    }
}
