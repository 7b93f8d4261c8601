//! Makes a bank's certificate authority and its certificates.

use std::collections::BTreeMap;

use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose,
};

use super::Holder;
use crate::bank::BranchId;

const VALID_YEARS: i32 = 10;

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
