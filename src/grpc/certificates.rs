//! Makes a bank's certificate authority and its certificates.
//!
//! A certificate is limited by URIs among its alternative names. A *private* one has
//! `session-bank:account:NAME` for each account that it opens, with the name percent-encoded. With
//! `spend` in place of `account` it makes no deposits, and with `read` it only reads. For those two,
//! the name `*` stands for every account.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose, SanType,
};
use rustls_pki_types::pem::PemObject;
use rustls_pki_types::{CertificateDer, UnixTime};

use super::Holder;
use super::tls::cryptography;
use crate::bank::{BranchId, Text};

const VALID_YEARS: i32 = 10;
const SCHEME: &str = "session-bank";
const EVERY_ACCOUNT: &str = "*";
/// Each allowance, and its word in a URI.
const ALLOWANCES: [(Allowance, &str); 3] =
    [(Allowance::Read, "read"), (Allowance::Spend, "spend"), (Allowance::Deposit, "account")];

/// What a holder may do with its accounts. Each includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Allowance {
    Read,
    /// Also withdraw, transfer, and set details.
    Spend,
    /// Also deposit, which brings money into the bank on the holder's word.
    Deposit,
}

/// What a certificate opens.
#[derive(Debug, PartialEq)]
pub(crate) struct Scope {
    /// `None` for every account.
    pub accounts: Option<BTreeSet<Text>>,
    pub allowance: Allowance,
}

impl Scope {
    /// That of the shared certificate.
    pub const EVERYTHING: Self = Self { accounts: None, allowance: Allowance::Deposit };
    pub(super) const NOTHING: Self =
        Self { accounts: Some(BTreeSet::new()), allowance: Allowance::Read };

    /// Any URI of the bank's scheme limits a certificate, even a misspelt one, since a slip must not
    /// open every account. Of several allowances, the least counts.
    pub(super) fn of(certificate: &CertificateDer<'_>) -> Self {
        let Ok(certificate) = webpki::EndEntityCert::try_from(certificate) else {
            return Self::NOTHING;
        };
        let uris = certificate.valid_uri_names().filter_map(|uri| uri.split_once(':'));
        let mut ours = uris.filter(|(scheme, _)| scheme.eq_ignore_ascii_case(SCHEME)).peekable();
        let mut scope = Self { accounts: ours.peek().map(|_| BTreeSet::new()), ..Self::EVERYTHING };
        for (word, name) in ours.filter_map(|(_, rest)| rest.split_once(':')) {
            let Some((allowance, _)) = ALLOWANCES.into_iter().find(|it| it.1 == word) else {
                continue;
            };
            scope.allowance = scope.allowance.min(allowance);
            if name == EVERY_ACCOUNT && allowance < Allowance::Deposit {
                scope.accounts = None;
            } else if let Some(accounts) = &mut scope.accounts {
                accounts.extend(percent_decode_str(name).decode_utf8().map(Text::new));
            }
        }
        scope
    }

    fn uris(&self) -> impl Iterator<Item = String> {
        let encode = |name: &Text| utf8_percent_encode(name, NON_ALPHANUMERIC).to_string();
        let names = match &self.accounts {
            Some(accounts) => accounts.iter().map(encode).collect(),
            None => vec![EVERY_ACCOUNT.into()],
        };
        let (_, word) = ALLOWANCES[self.allowance as usize];
        names.into_iter().map(move |name| format!("{SCHEME}:{word}:{name}"))
    }
}

/// File names and contents.
type Files = Vec<(String, String)>;

/// Makes a new authority and its certificates. Each branch's also names its host, for clients that
/// check that.
pub(crate) fn issue_certificates(
    addresses: &BTreeMap<BranchId, String>,
) -> Result<Files, rcgen::Error> {
    let (authority, key) = (authority()?, KeyPair::generate()?);
    let mut files = vec![
        ("ca.pem".into(), authority.self_signed(&key)?.pem()),
        ("ca.key".into(), key.serialize_pem()),
    ];
    let issuer = Issuer::new(authority, key);

    for (id, address) in addresses {
        files.extend(sign(Holder::Branch(*id), branch_draft(*id, address)?, &issuer)?);
    }
    let customer = draft(&Holder::Customer.stem(), vec![Holder::Customer.name()])?;
    files.extend(sign(Holder::Customer, customer, &issuer)?);
    Ok(files)
}

fn branch_draft(id: BranchId, address: &str) -> Result<CertificateParams, rcgen::Error> {
    let host = address.rsplit_once(':').map(|(host, _)| host.trim_matches(['[', ']']));
    let host = host.filter(|host| !host.to_lowercase().trim_end_matches('.').ends_with(".invalid"));
    let holder = Holder::Branch(id);
    draft(&holder.stem(), [holder.name()].into_iter().chain(host.map(Into::into)).collect())
}

/// Makes one more branch's certificate and key, with the authority in this directory.
pub(crate) fn issue_branch_certificate(
    directory: &Path,
    id: BranchId,
    address: &str,
) -> Result<[(String, String); 2], String> {
    let read = |name| {
        let path = directory.join(name);
        fs::read_to_string(&path)
            .map_err(|error| format!("cannot read {}: {error}", path.display()))
    };
    issue(&read("ca.pem")?, &read("ca.key")?, Holder::Branch(id), || branch_draft(id, address))
}

/// Makes a customer's certificate of this scope, given the text of `ca.pem` and `ca.key`.
pub(crate) fn issue_private_certificate(
    authorities: &str,
    authority_key: &str,
    scope: &Scope,
) -> Result<Files, String> {
    let [certificate, key] = issue(authorities, authority_key, Holder::Customer, || {
        let mut leaf = draft("private customer", Vec::new())?;
        for uri in scope.uris() {
            leaf.subject_alt_names.push(SanType::URI(uri.try_into()?));
        }
        Ok(leaf)
    })?;
    Ok(vec![("ca.pem".into(), authorities.into()), certificate, key])
}

fn issue(
    authorities: &str,
    authority_key: &str,
    holder: Holder,
    leaf: impl FnOnce() -> Result<CertificateParams, rcgen::Error>,
) -> Result<[(String, String); 2], String> {
    let key = KeyPair::from_pem(authority_key)
        .map_err(|error| format!("ca.key is not a key that `launcher init` made ({error})"))?;
    let signed = leaf().and_then(|leaf| sign(holder, leaf, &Issuer::new(authority()?, key)));
    let [certificate, key] = signed.map_err(|error| error.to_string())?;
    if !is_signed_by(&certificate.1, authorities) {
        return Err("ca.key is not the key of ca.pem. After a renewal, give the directory that \
                    `certify --renew` wrote. With an authority of your own, sign with your own tools"
            .into());
    }
    Ok([certificate, key])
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
