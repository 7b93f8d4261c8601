//! Mutual TLS: one certificate authority per bank, a certificate per branch, and one for customers.
//!
//! A branch's certificate holds the name `branch-N.session-bank.invalid`. Whoever calls branch N
//! demands that name, whatever the address, and the peer service demands it of a caller that says
//! it is branch N. The customers' certificate holds no such name, and cannot serve.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose,
};
use rustls_pki_types::pem::PemObject;
use rustls_pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use tonic::transport::{Certificate, ClientTlsConfig, Identity, ServerTlsConfig};

use crate::bank::BranchId;

const VALID_YEARS: i32 = 10;

/// Whose certificate it is.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Holder {
    Branch(BranchId),
    Customer,
}

impl Holder {
    fn stem(self) -> String {
        match self {
            Self::Branch(id) => format!("branch-{id}"),
            Self::Customer => "customer".into(),
        }
    }

    fn name(self) -> String {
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

/// Makes a new authority and its certificates, as file names and contents. Each branch's also names
/// its host, for clients that check that.
pub(crate) fn issue_certificates(
    hosts: &BTreeMap<BranchId, String>,
) -> Result<Vec<(String, String)>, rcgen::Error> {
    let year = chrono::Datelike::year(&chrono::Utc::now());
    let draft = |common_name: &str, names: Vec<String>| {
        let mut draft = CertificateParams::new(names)?;
        draft.distinguished_name.push(DnType::CommonName, common_name);
        draft.not_before = rcgen::date_time_ymd(year - 1, 1, 1);
        draft.not_after = rcgen::date_time_ymd(year + VALID_YEARS, 12, 31);
        Ok::<_, rcgen::Error>((draft, KeyPair::generate()?))
    };
    let (mut authority, key) = draft("session-bank authority", Vec::new())?;
    authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    authority.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    let mut files = vec![
        ("ca.pem".into(), authority.self_signed(&key)?.pem()),
        ("ca.key".into(), key.serialize_pem()),
    ];
    let issuer = Issuer::new(authority, key);

    let branches = hosts.iter().map(|(id, host)| (Holder::Branch(*id), Some(host)));
    for (holder, host) in branches.chain([(Holder::Customer, None)]) {
        let host =
            host.filter(|host| !host.to_lowercase().trim_end_matches('.').ends_with(".invalid"));
        let (mut leaf, key) =
            draft(&holder.stem(), [holder.name()].into_iter().chain(host.cloned()).collect())?;
        leaf.use_authority_key_identifier_extension = true;
        leaf.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        if let Holder::Branch(_) = holder {
            leaf.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
        }
        files.push((format!("{}.pem", holder.stem()), leaf.signed_by(&key, &issuer)?.pem()));
        files.push((format!("{}.key", holder.stem()), key.serialize_pem()));
    }
    Ok(files)
}
