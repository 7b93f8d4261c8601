//! Mutual TLS: one certificate authority per bank, a certificate per branch, and one for customers.
//!
//! A branch's certificate holds the name `branch-N.session-bank.invalid`. Whoever calls branch N
//! demands that name, whatever the address, and the peer service demands it of a caller that says
//! it is branch N. The customers' certificate holds no such name, and cannot serve.

mod term;
mod verifier;

use std::error::Error;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fmt, io};

use rustls_pki_types::pem::{self, PemObject};
use rustls_pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use tokio_rustls::rustls::client::WebPkiServerVerifier;
use tokio_rustls::rustls::{RootCertStore, crypto};
use tonic::transport::{ClientTlsConfig, Endpoint, Identity};
use webpki::{EndEntityCert, KeyUsage};

pub(super) use self::term::Term;
use self::term::{date, validity};
use self::verifier::BranchVerifier;
use crate::bank::BranchId;
use crate::scenario::decode_text;

/// Whose certificate it is.
#[derive(Clone, Copy, Debug, PartialEq)]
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
pub(crate) enum TlsError {
    #[error("{}: {}; `launcher init` makes the certificates", .0.display(), .1)]
    Unreadable(PathBuf, #[source] io::Error),
    /// The name of a [`Pem`], and what is wrong with it.
    #[error("{0}: {1}")]
    Unfit(Arc<str>, String),
}

/// Certificates or a key in PEM form, and what messages call them.
#[derive(Clone, PartialEq)]
pub(crate) struct Pem {
    name: Arc<str>,
    text: Arc<[u8]>,
}

impl Pem {
    pub fn new(name: &str, text: &[u8]) -> Self {
        // What is not text at all is refused later, as not being in PEM form.
        let text = decode_text(name, text.into()).unwrap_or_default();
        Self { name: name.into(), text: text.as_bytes().into() }
    }

    fn read(path: &Path) -> Result<Self, TlsError> {
        let text = std::fs::read(path).map_err(|error| TlsError::Unreadable(path.into(), error))?;
        Ok(Self::new(&path.to_string_lossy(), &text))
    }

    fn unfit(&self, cause: impl Into<String>) -> TlsError {
        TlsError::Unfit(self.name.clone(), cause.into())
    }

    fn first_certificate(&self) -> Result<CertificateDer<'static>, TlsError> {
        CertificateDer::from_pem_slice(&self.text)
            .map_err(|_| self.unfit("this is not a certificate in PEM form"))
    }

    fn certificates(&self) -> Vec<CertificateDer<'static>> {
        CertificateDer::pem_slice_iter(&self.text).flatten().collect()
    }
}

/// The text may be a key, so it is never shown.
impl fmt::Debug for Pem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pem").field("name", &self.name).finish_non_exhaustive()
    }
}

/// One holder's credentials.
#[derive(Clone, PartialEq)]
pub(crate) struct Tls {
    holder: Holder,
    /// Where they were read from, unless they were given as text.
    directory: Option<Arc<Path>>,
    authorities: Pem,
    chain: Pem,
    key: Pem,
    term: Term,
}

impl Tls {
    /// Reads `ca.pem` and the holder's `.pem` and `.key`.
    pub fn load(directory: &Path, holder: Holder) -> Result<Self, TlsError> {
        let [authorities, chain, key] = Self::read(directory, holder)?;
        Ok(Self {
            directory: Some(directory.into()),
            ..Self::new(holder, authorities, chain, key)?
        })
    }

    fn read(directory: &Path, holder: Holder) -> Result<[Pem; 3], TlsError> {
        let own = |extension| directory.join(holder.stem()).with_extension(extension);
        Ok([
            Pem::read(&directory.join("ca.pem"))?,
            Pem::read(&own("pem"))?,
            Pem::read(&own("key"))?,
        ])
    }

    /// The credentials as their files have them now.
    pub(super) fn read_again(self) -> Result<Self, TlsError> {
        let Some(directory) = &self.directory else { return Ok(self) };
        let is_same = Self::read(directory, self.holder)?.each_ref()
            == [&self.authorities, &self.chain, &self.key];
        if is_same { Ok(self) } else { Self::load(directory, self.holder) }
    }

    /// Checks that each part is what it is given as.
    pub fn new(holder: Holder, authorities: Pem, chain: Pem, key: Pem) -> Result<Self, TlsError> {
        authorities.first_certificate()?;
        let certificate = chain.first_certificate()?;
        EndEntityCert::try_from(&certificate).map_err(|error| chain.unfit(describe(&error, "")))?;
        if matches!(holder, Holder::Branch(_)) && !holder.holds(&certificate) {
            return Err(chain.unfit(format!(
                "this is not a certificate for {}: it needs that as a subjectAltName",
                holder.name()
            )));
        }
        let term = Term::of_own(
            &chain.certificates(),
            &authorities.certificates(),
            KeyUsage::client_auth(),
        );
        let tls = Self { holder, directory: None, authorities, chain, key, term };
        tls.key().map_err(|_| tls.key.unfit("this is not a private key in PEM form"))?;
        Ok(tls)
    }

    /// Why nobody would accept the holder's own certificate now, if that is so. Who signed it is
    /// for the other end to judge, whose `ca.pem` may differ.
    pub(super) fn fault(&self) -> Option<TlsError> {
        if self.term.is_over() {
            return Some(self.ending());
        }
        let certificate = self.chain.first_certificate().ok()?;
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
        Some(self.chain.unfit(cause))
    }

    pub(super) fn wrong_key(&self) -> TlsError {
        self.key.unfit(format!("this is not the key of {}", self.chain.name))
    }

    pub(super) fn term(&self) -> Term {
        self.term
    }

    /// The file that expires first, and when.
    pub(super) fn ending(&self) -> TlsError {
        let file = if self.term.ends_with_authority() { &self.authorities } else { &self.chain };
        file.unfit(self.term.describe())
    }

    /// Whether the holder's own certificate has begun, and neither it nor its authority has ended.
    pub(super) fn is_current(&self) -> bool {
        let span = self.chain.first_certificate().ok().as_ref().and_then(validity);
        !self.term.is_over() && span.is_none_or(|span| span.contains(&UnixTime::now()))
    }

    /// How long a caller's chain is good for, or why it is no good now.
    pub(super) fn judge_caller(&self, chain: &[CertificateDer<'_>]) -> Result<Term, String> {
        match Term::of(chain, &self.authorities(), KeyUsage::client_auth(), UnixTime::now()) {
            Ok(term) if term.is_over() => Err(term.describe()),
            judged => judged.map_err(|error| describe(&error, "clientAuth")),
        }
    }

    pub(super) fn roots(&self) -> Arc<RootCertStore> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(self.authorities());
        roots.into()
    }

    fn authorities(&self) -> Vec<CertificateDer<'static>> {
        self.authorities.certificates()
    }

    pub(super) fn chain(&self) -> Vec<CertificateDer<'static>> {
        self.chain.certificates()
    }

    pub(super) fn key(&self) -> Result<PrivateKeyDer<'static>, pem::Error> {
        PrivateKeyDer::from_pem_slice(&self.key.text)
    }

    /// Has an endpoint show this certificate, and demand that of the branch. The handshake names
    /// the address's host, for a proxy to route by. It cannot name a number.
    pub(super) fn secure(
        &self,
        endpoint: Endpoint,
        branch: BranchId,
        settings: ClientTlsConfig,
    ) -> Result<Endpoint, Box<dyn Error>> {
        let name = Holder::Branch(branch).name();
        let is_name =
            |host: &&str| matches!(ServerName::try_from(*host), Ok(ServerName::DnsName(_)));
        let settings = settings
            .identity(Identity::from_pem(&self.chain.text, &self.key.text))
            .domain_name(endpoint.uri().host().filter(is_name).unwrap_or(&name));
        let usual =
            WebPkiServerVerifier::builder_with_provider(self.roots(), cryptography().into());
        let verifier = BranchVerifier {
            name: name.try_into()?,
            authorities: self.authorities(),
            usual: usual.build()?,
        };
        Ok(endpoint.tls_config_with_verifier(settings, Arc::new(verifier))?)
    }
}

/// The algorithms that tonic's end of a connection uses too.
#[allow(deprecated, reason = "it lacks post-quantum algorithms, but is much lighter to build")]
pub(super) fn cryptography() -> crypto::CryptoProvider {
    crypto::ring::default_provider()
}

/// What is wrong with a certificate that was checked for this extended key usage.
fn describe(error: &webpki::Error, usage: &str) -> String {
    let fault = match error {
        webpki::Error::CertExpired { not_after, .. } => format!("expired at {}", date(*not_after)),
        webpki::Error::CertNotValidYet { not_before, .. } => {
            format!("is not valid before {}", date(*not_before))
        }
        webpki::Error::RequiredEkuNotFoundContext(_) => {
            format!("lacks the extended key usage {usage}")
        }
        webpki::Error::CaUsedAsEndEntity => "is an authority's: it needs CA:FALSE".into(),
        webpki::Error::UnsupportedCertVersion => {
            "is not of X.509 version 3: sign it with extensions".into()
        }
        webpki::Error::UnknownIssuer | webpki::Error::InvalidSignatureForPublicKey => {
            "is not signed by an authority in this branch's ca.pem".into()
        }
        other => format!("is unfit: {other}"),
    };
    format!("the certificate {fault}")
}
