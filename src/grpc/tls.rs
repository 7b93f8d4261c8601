//! Mutual TLS: one certificate authority per bank, a certificate per branch, and one for customers.
//!
//! A branch's certificate holds the name `branch-N.session-bank.invalid`. Whoever calls branch N
//! demands that name, whatever the address, and the peer service demands it of a caller that says
//! it is branch N. The customers' certificate holds no such name, and cannot serve.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rustls_pki_types::pem::{self, PemObject};
use rustls_pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use tonic::transport::{Certificate, ClientTlsConfig, Identity};
use webpki::{EndEntityCert, KeyUsage};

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
        let certificate = EndEntityCert::try_from(certificate);
        matches!((certificate, name), (Ok(certificate), Ok(name)) if certificate.verify_is_valid_for_subject_name(&name).is_ok())
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{}: {cause}", path.display())]
pub(crate) struct TlsError {
    path: PathBuf,
    cause: String,
}

/// One holder's credentials, in PEM form.
#[derive(Clone)]
pub(crate) struct Tls {
    holder: Holder,
    /// Of the holder's certificate.
    path: PathBuf,
    authorities: Arc<[u8]>,
    chain: Arc<[u8]>,
    key: Arc<[u8]>,
}

impl Tls {
    /// Reads `ca.pem` and the holder's `.pem` and `.key`.
    pub fn load(directory: &Path, holder: Holder) -> Result<Self, TlsError> {
        let path = directory.join(format!("{}.pem", holder.stem()));
        let authorities = read(&directory.join("ca.pem"), |pem| first_certificate(pem).map(drop))?;
        let chain = read(&path, |pem| {
            let certificate = first_certificate(pem)?;
            EndEntityCert::try_from(&certificate).map_err(|error| describe(&error, ""))?;
            if matches!(holder, Holder::Customer) || holder.holds(&certificate) {
                return Ok(());
            }
            let name = holder.name();
            Err(format!("this is not a certificate for {name}: it needs that as a subjectAltName"))
        })?;
        let key = read(&path.with_extension("key"), |pem| {
            let key = PrivateKeyDer::from_pem_slice(pem);
            key.map(drop).map_err(|_| "this is not a private key in PEM form".into())
        })?;
        Ok(Self { holder, path, authorities, chain, key })
    }

    /// Why nobody would accept the holder's own certificate now, if that is so. Who signed it is
    /// for the other end to judge, whose `ca.pem` may differ.
    pub(super) fn fault(&self) -> Option<TlsError> {
        let certificate = first_certificate(&self.chain).ok()?;
        let certificate = EndEntityCert::try_from(&certificate).ok()?;
        let mut usages = vec![(KeyUsage::client_auth(), "clientAuth")];
        if let Holder::Branch(_) = self.holder {
            usages.push((KeyUsage::server_auth(), "serverAuth"));
        }
        let cause = usages.into_iter().find_map(|(usage, name)| {
            match certificate.verify_for_usage(&[], &[], &[], UnixTime::now(), usage, None, None) {
                Ok(_) | Err(webpki::Error::UnknownIssuer) => None,
                Err(error) => Some(describe(&error, name)),
            }
        })?;
        Some(TlsError { path: self.path.clone(), cause })
    }

    pub(super) fn authorities(&self) -> Vec<CertificateDer<'static>> {
        CertificateDer::pem_slice_iter(&self.authorities).flatten().collect()
    }

    pub(super) fn chain(&self) -> Vec<CertificateDer<'static>> {
        CertificateDer::pem_slice_iter(&self.chain).flatten().collect()
    }

    pub(super) fn key(&self) -> Result<PrivateKeyDer<'static>, pem::Error> {
        PrivateKeyDer::from_pem_slice(&self.key)
    }

    pub(super) fn client(&self, branch: BranchId) -> ClientTlsConfig {
        ClientTlsConfig::new()
            .identity(Identity::from_pem(&self.chain, &self.key))
            .ca_certificate(Certificate::from_pem(&self.authorities))
            .domain_name(Holder::Branch(branch).name())
    }
}

/// Reads a file that must pass a check.
fn read(path: &Path, check: impl Fn(&[u8]) -> Result<(), String>) -> Result<Arc<[u8]>, TlsError> {
    std::fs::read(path)
        .map_err(|error| format!("{error}; `launcher init` makes the certificates"))
        .and_then(|bytes| check(&bytes).map(|()| bytes.into()))
        .map_err(|cause| TlsError { path: path.into(), cause })
}

fn first_certificate(pem: &[u8]) -> Result<CertificateDer<'static>, String> {
    CertificateDer::from_pem_slice(pem).map_err(|_| "this is not a certificate in PEM form".into())
}

/// What is wrong with a certificate that was checked for this extended key usage.
fn describe(error: &webpki::Error, usage: &str) -> String {
    let date = |time: &UnixTime| {
        humantime::format_rfc3339_seconds(
            SystemTime::UNIX_EPOCH + Duration::from_secs(time.as_secs()),
        )
    };
    let fault = match error {
        webpki::Error::CertExpired { not_after, .. } => format!("expired at {}", date(not_after)),
        webpki::Error::CertNotValidYet { not_before, .. } => {
            format!("is not valid before {}", date(not_before))
        }
        webpki::Error::RequiredEkuNotFoundContext(_) => {
            format!("lacks the extended key usage {usage}")
        }
        webpki::Error::CaUsedAsEndEntity => "is an authority's: it needs CA:FALSE".into(),
        webpki::Error::UnsupportedCertVersion => {
            "is not of X.509 version 3: sign it with extensions".into()
        }
        other => format!("is unfit: {other}"),
    };
    format!("the certificate {fault}")
}
