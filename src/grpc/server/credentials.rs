//! A running branch's certificates: whom they let in now, when they end, and their renewal.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use rustls_pki_types::{CertificateDer, UnixTime};
use tokio_rustls::TlsAcceptor;

use super::handshake;
use crate::bank::BranchId;
use crate::grpc::tls::Term;
use crate::grpc::{Routes, Tls, lock, root_cause};

const WATCH_PERIOD: Duration = Duration::from_millis(250);
const DAY: Duration = Duration::from_secs(24 * 60 * 60);
/// So long before its certificate ends, a branch begins to warn each day.
const NOTICE: Duration = DAY.saturating_mul(30);
/// The most callers' chains that are remembered as verified.
const REMEMBERED: usize = 4_096;

pub(super) struct Credentials {
    id: BranchId,
    present: Mutex<Arc<Present>>,
}

/// One set of files, and what follows from it.
struct Present {
    tls: Tls,
    acceptor: TlsAcceptor,
    verified: Mutex<HashMap<Vec<CertificateDer<'static>>, Term>>,
}

impl Present {
    fn new(tls: Tls) -> Result<Arc<Self>, String> {
        let acceptor = handshake::acceptor(&tls).map_err(|error| root_cause(&*error))?;
        Ok(Arc::new(Self { tls, acceptor, verified: Mutex::default() }))
    }
}

impl Credentials {
    /// A certificate that is not valid yet may become so, one that has expired may be renewed, and
    /// a bank of one branch needs no clientAuth. So a fault in it is only warned of.
    pub fn new(id: BranchId, tls: Tls) -> Result<Arc<Self>, String> {
        Ok(Arc::new(Self { id, present: Present::new(tls)?.into() }))
    }

    fn present(&self) -> Arc<Present> {
        lock(&self.present).clone()
    }

    pub fn acceptor(&self) -> TlsAcceptor {
        self.present().acceptor.clone()
    }

    /// Says why a caller's certificate opens nothing now, if so. A connection can outlast the
    /// certificate that began it, and its authority's place in `ca.pem`, so each call is judged.
    pub fn admit(&self, chain: &[CertificateDer<'static>]) -> Result<(), String> {
        let present = self.present();
        let mut verified = lock(&present.verified);
        if verified.get(chain).is_some_and(|term| !term.is_over()) {
            return Ok(());
        }
        let term = present.tls.judge_caller(chain)?;
        if verified.len() >= REMEMBERED {
            verified.clear();
        }
        verified.insert(chain.to_vec(), term);
        Ok(())
    }

    /// Whether callers would accept the dates of the branch's own certificate.
    pub fn are_current(&self) -> bool {
        self.present().tls.is_current()
    }

    /// Negative once the certificate or its authority has expired.
    pub fn seconds_left(&self) -> i64 {
        self.present().tls.term().end().as_secs() as i64 - UnixTime::now().as_secs() as i64
    }

    /// Takes up renewed files, and warns of the certificate's end.
    pub async fn watch(self: Arc<Self>, routes: Routes) {
        let (mut warning, mut refusal) = (Daily::default(), Daily::default());
        let mut last_read = None;
        loop {
            warning.say(self.id, self.warning());
            tokio::time::sleep(WATCH_PERIOD).await;
            let tls = self.present().tls.clone();
            let Ok(read) = tokio::task::spawn_blocking(move || tls.read_again()).await else {
                return;
            };
            let read = read.map_err(|error| error.to_string());
            // Files that are still changing may be half written.
            if last_read.replace(read.clone()).as_ref() == Some(&read) {
                let renewed = read.and_then(|tls| self.renew(tls, &routes));
                let advice = |why| format!("Keeps the certificates that it had: {why}");
                refusal.say(self.id, renewed.err().map(advice));
            }
        }
    }

    fn warning(&self) -> Option<String> {
        let tls = &self.present().tls;
        match tls.fault() {
            Some(fault) => Some(format!("Others will refuse {fault}")),
            None => (self.seconds_left() < NOTICE.as_secs() as i64)
                .then(|| format!("Renew {}", tls.ending())),
        }
    }

    /// Puts the files in use, unless they would turn a branch that works into one that does not.
    fn renew(&self, tls: Tls, routes: &Routes) -> Result<(), String> {
        let old = &self.present().tls;
        if tls == *old {
            return Ok(());
        }
        if let Some(fault) = tls.fault().filter(|_| old.fault().is_none()) {
            return Err(fault.to_string());
        }
        *lock(&self.present) = Present::new(tls.clone())?;
        tracing::warn!("Branch({}): Uses its new certificates; {}", self.id, tls.term().describe());
        routes.set_tls(tls);
        Ok(())
    }
}

/// A warning that is given when it is new, and again each day.
#[derive(Default)]
struct Daily(Option<(String, Instant)>);

impl Daily {
    fn say(&mut self, id: BranchId, text: Option<String>) {
        let is_said =
            |(said, at): &(String, Instant)| Some(said) == text.as_ref() && at.elapsed() < DAY;
        if !self.0.as_ref().is_some_and(is_said) {
            text.iter().for_each(|text| tracing::warn!("Branch({id}): {text}"));
            self.0 = text.map(|text| (text, Instant::now()));
        }
    }
}
