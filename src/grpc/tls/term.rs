//! How long a certificate opens anything: until it, or one that vouches for it, expires.
//!
//! rustls looks at the dates only in a full handshake, and never at an authority's.

use std::ops::RangeInclusive;
use std::time::{Duration, SystemTime};

use rustls_pki_types::{CertificateDer, UnixTime};
use webpki::{EndEntityCert, Error, KeyUsage};

use super::cryptography;

/// A time after that of any certificate, whose years have four digits.
const NEVER: UnixTime = UnixTime::since_unix_epoch(Duration::from_secs(1 << 40));

/// The last moments of a chain of certificates, and of the authority that signed it.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::grpc) struct Term {
    chain: UnixTime,
    authority: UnixTime,
}

impl Term {
    /// Verifies a chain as of some moment. Of the authorities that signed it, the one that lasts
    /// longest counts.
    pub(super) fn of(
        chain: &[CertificateDer<'_>],
        authorities: &[CertificateDer<'_>],
        usage: KeyUsage,
        at: UnixTime,
    ) -> Result<Self, Error> {
        let (own, intermediates) = chain.split_first().ok_or(Error::BadDer)?;
        let leaf = EndEntityCert::try_from(own)?;
        let algorithms = cryptography().signature_verification_algorithms.all;
        let under = |authority: &CertificateDer<'_>| {
            let anchor = [webpki::anchor_from_trusted_cert(authority)?];
            let path =
                leaf.verify_for_usage(algorithms, &anchor, intermediates, at, usage, None, None)?;
            let ends = path.intermediate_certificates().map(|it| end(&it.der()));
            Ok(Self { chain: ends.fold(end(own), Ord::min), authority: end(authority) })
        };
        let tries = authorities.iter().map(under);
        tries
            .max_by_key(|tried| tried.as_ref().ok().map(Self::end))
            .unwrap_or(Err(Error::UnknownIssuer))
    }

    /// The term of a holder's own chain, whether it has begun, is running or is over. Who signed it
    /// is for the other end to judge, whose `ca.pem` may differ.
    pub(super) fn of_own(
        chain: &[CertificateDer<'_>],
        authorities: &[CertificateDer<'_>],
        usage: KeyUsage,
    ) -> Self {
        let first_end = chain.iter().map(end).min().unwrap_or(NEVER);
        [UnixTime::now(), first_end]
            .into_iter()
            .find_map(|at| Self::of(chain, authorities, usage, at).ok())
            .unwrap_or_else(|| Self {
                chain: first_end,
                authority: authorities.iter().map(end).max().unwrap_or(NEVER),
            })
    }

    pub fn end(&self) -> UnixTime {
        self.chain.min(self.authority)
    }

    pub fn is_over(&self) -> bool {
        UnixTime::now() > self.end()
    }

    pub(super) fn ends_with_authority(&self) -> bool {
        self.authority < self.chain
    }

    /// When it ends, in words.
    pub fn describe(&self) -> String {
        let verb = if self.is_over() { "expired" } else { "expires" };
        let whose = if self.ends_with_authority() { "authority's " } else { "" };
        format!("the {whose}certificate {verb} at {}", date(self.end()))
    }
}

pub(super) fn date(time: UnixTime) -> String {
    let time = SystemTime::UNIX_EPOCH + Duration::from_secs(time.as_secs());
    humantime::format_rfc3339_seconds(time).to_string()
}

fn end(certificate: &CertificateDer<'_>) -> UnixTime {
    validity(certificate).map_or(NEVER, |span| *span.end())
}

/// webpki gives a certificate's dates only in its complaints, and reads none before version 3.
pub(super) fn validity(certificate: &CertificateDer<'_>) -> Option<RangeInclusive<UnixTime>> {
    let certificate = EndEntityCert::try_from(certificate).ok()?;
    let usage = KeyUsage::client_auth();
    let complaint = |at| certificate.verify_for_usage(&[], &[], &[], at, usage, None, None).err();
    let Error::CertExpired { not_after, .. } = complaint(NEVER)? else { return None };
    let epoch = UnixTime::since_unix_epoch(Duration::ZERO);
    match complaint(epoch)? {
        Error::CertNotValidYet { not_before, .. } => Some(not_before..=not_after),
        _ => Some(epoch..=not_after),
    }
}
