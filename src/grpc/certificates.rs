//! Makes a bank's certificate authority and its certificates.
//!
//! A *private* certificate opens only some accounts. It has the URI `session-bank:account:NAME`
//! among its alternative names for each of them, with the name percent-encoded.

use std::collections::{BTreeMap, BTreeSet};

use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose, SanType,
};
use rustls_pki_types::pem::PemObject;
use rustls_pki_types::{CertificateDer, UnixTime};
use tokio_rustls::rustls::crypto;

use super::Holder;
use crate::bank::{BranchId, Text};

const VALID_YEARS: i32 = 10;
const SCHEME: &str = "session-bank";
const ACCOUNT: &str = "account:";

/// File names and contents.
type Files = Vec<(String, String)>;

/// Makes a new authority and its certificates. Each branch's also names its host, for clients that
/// check that.
pub(crate) fn issue_certificates(
    hosts: &BTreeMap<BranchId, String>,
) -> Result<Files, rcgen::Error> {
    let (authority, key) = (authority()?, KeyPair::generate()?);
    let mut files = vec![
        ("ca.pem".into(), authority.self_signed(&key)?.pem()),
        ("ca.key".into(), key.serialize_pem()),
    ];
    let issuer = Issuer::new(authority, key);

    let branches = hosts.iter().map(|(id, host)| (Holder::Branch(*id), Some(host)));
    for (holder, host) in branches.chain([(Holder::Customer, None)]) {
        let host =
            host.filter(|host| !host.to_lowercase().trim_end_matches('.').ends_with(".invalid"));
        let names = [holder.name()].into_iter().chain(host.cloned()).collect();
        files.extend(sign(holder, draft(&holder.stem(), names)?, &issuer)?);
    }
    Ok(files)
}

/// Makes a customer's certificate for these accounts only, given the text of `ca.pem` and `ca.key`.
pub(crate) fn issue_private_certificate(
    authorities: &str,
    authority_key: &str,
    accounts: &BTreeSet<Text>,
) -> Result<Files, String> {
    let key = KeyPair::from_pem(authority_key)
        .map_err(|error| format!("ca.key is not a key that `launcher init` made ({error})"))?;
    let issue = || {
        let mut leaf = draft("private customer", Vec::new())?;
        for account in accounts {
            let name = utf8_percent_encode(account, NON_ALPHANUMERIC);
            let uri = format!("{SCHEME}:{ACCOUNT}{name}");
            leaf.subject_alt_names.push(SanType::URI(uri.try_into()?));
        }
        sign(Holder::Customer, leaf, &Issuer::new(authority()?, key))
    };
    let [certificate, key] = issue().map_err(|error| error.to_string())?;
    if !is_signed_by(&certificate.1, authorities) {
        return Err("ca.key is not the key of ca.pem. After a renewal, give the directory that \
                    `certify --renew` wrote. With an authority of your own, sign with your own tools"
            .into());
    }
    Ok(vec![("ca.pem".into(), authorities.into()), certificate, key])
}

/// The accounts that a certificate opens, if it is private. Any URI of the bank's scheme makes it
/// so, even a misspelt one, since a slip must not open every account.
pub(super) fn accounts_of(certificate: &CertificateDer<'_>) -> Option<BTreeSet<Text>> {
    let Ok(certificate) = webpki::EndEntityCert::try_from(certificate) else {
        return Some(BTreeSet::new());
    };
    let uris = certificate.valid_uri_names().filter_map(|uri| uri.split_once(':'));
    let mut ours = uris.filter(|(scheme, _)| scheme.eq_ignore_ascii_case(SCHEME)).peekable();
    ours.peek()?;
    let names = ours.filter_map(|(_, rest)| rest.strip_prefix(ACCOUNT));
    Some(
        names
            .filter_map(|name| percent_decode_str(name).decode_utf8().ok())
            .map(Text::new)
            .collect(),
    )
}

/// The algorithms that tonic's end of a connection uses too.
#[allow(deprecated, reason = "it lacks post-quantum algorithms, but is much lighter to build")]
pub(super) fn cryptography() -> crypto::CryptoProvider {
    crypto::ring::default_provider()
}

fn authority() -> Result<CertificateParams, rcgen::Error> {
    let mut authority = draft("session-bank authority", Vec::new())?;
    authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    authority.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    Ok(authority)
}

fn draft(common_name: &str, names: Vec<String>) -> Result<CertificateParams, rcgen::Error> {
    let year = chrono::Datelike::year(&chrono::Utc::now());
    let mut draft = CertificateParams::new(names)?;
    draft.distinguished_name.push(DnType::CommonName, common_name);
    draft.not_before = rcgen::date_time_ymd(year - 1, 1, 1);
    draft.not_after = rcgen::date_time_ymd(year + VALID_YEARS, 12, 31);
    Ok(draft)
}

/// The holder's certificate and its key.
fn sign(
    holder: Holder,
    mut leaf: CertificateParams,
    issuer: &Issuer<'_, KeyPair>,
) -> Result<[(String, String); 2], rcgen::Error> {
    leaf.use_authority_key_identifier_extension = true;
    leaf.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
    if let Holder::Branch(_) = holder {
        leaf.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
    }
    let key = KeyPair::generate()?;
    Ok([
        (format!("{}.pem", holder.stem()), leaf.signed_by(&key, issuer)?.pem()),
        (format!("{}.key", holder.stem()), key.serialize_pem()),
    ])
}

/// Whether a branch that trusts these authorities would accept the certificate. Both are in PEM form.
fn is_signed_by(certificate: &str, authorities: &str) -> bool {
    let authorities: Vec<_> =
        CertificateDer::pem_slice_iter(authorities.as_bytes()).flatten().collect();
    let anchors: Vec<_> = authorities.iter().flat_map(webpki::anchor_from_trusted_cert).collect();
    let algorithms = cryptography().signature_verification_algorithms.all;
    let (now, usage) = (UnixTime::now(), webpki::KeyUsage::client_auth());
    CertificateDer::from_pem_slice(certificate.as_bytes()).is_ok_and(|der| {
        webpki::EndEntityCert::try_from(&der).is_ok_and(|leaf| {
            leaf.verify_for_usage(algorithms, &anchors, &[], now, usage, None, None).is_ok()
        })
    })
}
