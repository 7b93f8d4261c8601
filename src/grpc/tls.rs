//! Mutual TLS: one certificate authority per bank, a certificate per branch, and one for customers.
//!
//! A branch's certificate holds the name `branch-N.session-bank.invalid`. Whoever calls branch N
//! demands that name, whatever the address, and the peer service demands it of a caller that says
//! it is branch N. The customers' certificate holds no such name, and cannot serve.

use std::path::{Path, PathBuf};

use rustls_pki_types::pem::PemObject;
use rustls_pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use tonic::transport::{Certificate, ClientTlsConfig, Identity, ServerTlsConfig};

use crate::bank::BranchId;

/// Whose certificate it is.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Holder {
    Branch(BranchId),
    Customer,
}

impl Holder {
    pub(super) fn stem(self) -> String {
        match self {
            Self::Branch(id) => format!("branch-{id}"),
            Self::Customer => "customer".into(),
        }
    }

    pub(super) fn name(self) -> String {
        format!("{}.session-bank.invalid", self.stem())
    }

    pub(super) fn holds(self, certificate: &CertificateDer<'_>) -> bool {
        let name = ServerName::try_from(self.name());
        let certificate = webpki::EndEntityCert::try_from(certificate);
        matches!((certificate, name), (Ok(certificate), Ok(name)) if certificate.verify_is_valid_for_subject_name(&name).is_ok())
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{}: {cause}", path.display())]
pub(crate) struct TlsError {
    path: PathBuf,
    cause: String,
}

/// One holder's credentials.
#[derive(Clone)]
pub(crate) struct Tls {
    authority: Certificate,
    identity: Identity,
}

impl Tls {
    /// Reads `ca.pem` and the holder's `.pem` and `.key`.
    pub fn load(directory: &Path, holder: Holder) -> Result<Self, TlsError> {
        let read = |name: String, what: &str, is_sound: &dyn Fn(&[u8]) -> bool| {
            let path = directory.join(name);
            match std::fs::read(&path) {
                Ok(bytes) if is_sound(&bytes) => Ok(bytes),
                Ok(_) => Err(TlsError { path, cause: format!("this is not {what} in PEM form") }),
                Err(error) => Err(TlsError {
                    path,
                    cause: format!("{error}; `launcher init` makes the certificates"),
                }),
            }
        };
        let stem = holder.stem();
        let authority = read("ca.pem".into(), "a certificate", &|pem| {
            CertificateDer::from_pem_slice(pem).is_ok()
        })?;
        let certificate =
            read(format!("{stem}.pem"), &format!("a certificate for {}", holder.name()), &|pem| {
                CertificateDer::from_pem_slice(pem)
                    .is_ok_and(|der| matches!(holder, Holder::Customer) || holder.holds(&der))
            })?;
        let key = read(format!("{stem}.key"), "a private key", &|pem| {
            PrivateKeyDer::from_pem_slice(pem).is_ok()
        })?;
        Ok(Self {
            authority: Certificate::from_pem(authority),
            identity: Identity::from_pem(certificate, key),
        })
    }

    pub(super) fn server(&self) -> ServerTlsConfig {
        ServerTlsConfig::new()
            .identity(self.identity.clone())
            .client_ca_root(self.authority.clone())
    }

    pub(super) fn client(&self, branch: BranchId) -> ClientTlsConfig {
        ClientTlsConfig::new()
            .identity(self.identity.clone())
            .ca_certificate(self.authority.clone())
            .domain_name(Holder::Branch(branch).name())
    }
}
