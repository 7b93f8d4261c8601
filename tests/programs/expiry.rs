//! Certificates that end, or are renewed, while a branch runs.

use std::time::{Duration, SystemTime};

use rcgen::{BasicConstraints, CertificateParams, DnType, IsCa, Issuer, KeyPair};
use session_bank::{Bank, Error, Guarantees, Session};

use crate::certificates::bank_of;
use crate::health::get;
use crate::support::{Scratch, until};

const DAY: u64 = 24 * 60 * 60;
const YEAR: u64 = 365 * DAY;

/// Signs a file of the bank's anew, for its old key, to end so many seconds from now.
fn certify(scratch: &Scratch, stem: &str, seconds: i64) -> String {
    let key = |stem: &str| KeyPair::from_pem(&scratch.read(&format!("{stem}.key"))).unwrap();
    let mut authority = CertificateParams::default();
    authority.distinguished_name.push(DnType::CommonName, "session-bank authority");
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let mut draft = match stem {
        "ca" => authority.clone(),
        holder => CertificateParams::new([format!("{holder}.session-bank.invalid")]).unwrap(),
    };
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
    draft.not_after =
        rcgen::date_time_ymd(1970, 1, 1) + Duration::from_secs(now.saturating_add_signed(seconds));
    draft.signed_by(&key(stem), &Issuer::new(authority, key("ca"))).unwrap().pem()
}

/// A session on one connection, whose holder trusts the authority for years.
fn session(scratch: &Scratch, certificate: &str) -> Session {
    let bank = Bank::connector().file(scratch.path("bank.json"));
    let authority = certify(scratch, "ca", YEAR as i64);
    let bank = bank.tls_pem(authority, certificate, scratch.read("customer.key"));
    bank.connect().unwrap().session(Guarantees::ALL)
}

/// Deposits until that is denied, which must have changed nothing. `None` if even the first failed.
async fn deposit_until_denied(mut session: Session) -> Option<String> {
    session.set_timeout(Duration::from_secs(2)).deposit("ann", 1).await.ok()?;
    session.set_timeout(Duration::from_secs(90));
    for _ in 0..3_000 {
        match session.deposit("ann", 1).await {
            Ok(_) => tokio::time::sleep(Duration::from_millis(30)).await,
            Err(Error::Denied { message, .. }) => return Some(message),
            // Under load the connection may be lost, and then no new one is made.
            Err(_) => return None,
        }
    }
    panic!("the certificate still opens the account");
}

#[tokio::test]
async fn a_kept_connection_opens_nothing_once_its_certificate_has_expired() {
    let scratch = bank_of(1);
    let _branch = scratch.branch(1, "--tls .");
    // A slow machine needs a certificate that lasts longer, to connect with it at all.
    for seconds in [1, 4, 16, 64] {
        let session = session(&scratch, &certify(&scratch, "customer", seconds));
        if let Some(denial) = deposit_until_denied(session).await {
            return assert!(denial.contains("the certificate expired at 2"), "{denial}");
        }
    }
    panic!("no certificate lasted until the first deposit");
}

#[tokio::test]
async fn an_authority_that_expires_or_is_dropped_opens_nothing() {
    let scratch = bank_of(1);
    let branch = scratch.branch(1, "--tls .");
    let mut kept = session(&scratch, &scratch.read("customer.pem"));
    assert_eq!(kept.deposit("ann", 5).await, Ok(5.into()));
    scratch.run("launcher init other").exits(0);
    scratch.write("ca.pem", &scratch.read("other/ca.pem"));
    branch.wait_to_say("Uses its new certificates");
    let denial = kept.withdraw("ann", 1).await.unwrap_err().to_string();
    assert!(denial.contains("not signed by an authority in this branch's ca.pem"), "{denial}");
    drop(branch);

    // Another authority that is still good does not stand in for it.
    scratch.write("ca.pem", &(certify(&scratch, "ca", -5) + &scratch.read("other/ca.pem")));
    let branch = scratch.branch(1, "--tls .");
    branch.wait_to_say("ca.pem: the authority's certificate expired at");
    let denial = session(&scratch, &scratch.read("customer.pem")).balance("ann").await.unwrap_err();
    assert!(
        matches!(&denial, Error::Denied { message, .. } if message.contains("authority's certificate expired")),
        "{denial}"
    );
    // Nor does a caller believe a branch on the word of such an authority.
    scratch
        .start("customer bank.json query --retry 20ms --tls .")
        .wait_to_say("invalid peer certificate: certificate expired");
}

fn seconds_left(metrics: u16) -> i64 {
    let page = get(metrics, "/metrics");
    let line = page.lines().find_map(|line| line.strip_prefix("bank_certificate_seconds_left "));
    line.unwrap().parse().unwrap()
}

#[test]
fn a_branch_tells_of_its_certificates_end_and_takes_only_good_new_files() {
    let mut scratch = bank_of(1);
    let metrics = scratch.base_port();
    let renew = |seconds| scratch.write("branch-1.pem", &certify(&scratch, "branch-1", seconds));
    renew(-5);
    let branch = scratch.branch(1, &format!("--tls . --metrics 127.0.0.1:{metrics}"));
    let why = get(metrics, "/readyz");
    assert!(why.contains(" 503 ") && why.contains("expired"), "{why}");
    assert!(seconds_left(metrics) <= -5);

    renew(20 * DAY as i64);
    branch.wait_to_say("branch-1.pem: the certificate expires at");
    until("it is ready", || get(metrics, "/readyz").contains(" 200 ").then_some(()));
    assert_eq!((seconds_left(metrics) as u64).div_ceil(DAY), 20);

    renew(-5);
    branch.wait_to_say("Keeps the certificates that it had");
    renew(YEAR as i64);
    scratch.write("branch-1.key", &scratch.read("customer.key"));
    branch.wait_to_say("branch-1.key: this is not the key of");
    scratch.customer("deposit 1 --tls .").says(0, "success");
}
