//! Who may do what. Every call to every service passes the [`Gate`].
//!
//! The holder of a limited certificate gets through only to the calls in [`OPEN_TO_ALL`], so a new
//! call is closed to it. To open one, list it there, and have its handler ask the [`Caller`] about
//! each account that the call names, and each operation.
//!
//! A certificate lists its own accounts, so branches keep and replicate no list of holders. A ticket
//! is not tied to a certificate, because a retry must still be known as one after a renewal.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::task::{Context, Poll};

use rustls_pki_types::CertificateDer;
use tonic::body::Body;
use tonic::codegen::{BoxFuture, Service, http};
use tonic::transport::server::{TcpConnectInfo, TlsConnectInfo};
use tonic::{Extensions, Status};

use super::credentials::Credentials;
use super::metrics::Metrics;
use crate::bank::{Answer, Escaped, Holder, Money, Operation, Problem, ProblemKind, Text};
use crate::grpc::certificates::{Allowance, Scope};

const OPEN_TO_ALL: [&str; 9] = [
    "/client_centric_consistency.BankSystem/MsgDelivery",
    "/client_centric_consistency.BankSystem/Batch",
    "/client_centric_consistency.BankSystem/Resolve",
    "/client_centric_consistency.BankSystem/Probe",
    "/client_centric_consistency.BankSystem/Status",
    "/client_centric_consistency.BankSystem/Statement",
    "/client_centric_consistency.BankSystem/Accounts",
    "/client_centric_consistency.BankSystem/Feed",
    "/grpc.health.v1.Health/Check",
];
/// Open to whoever may read every account.
const OPEN_TO_READERS: [&str; 2] = [
    "/client_centric_consistency.BankSystem/Backup",
    "/client_centric_consistency.BankSystem/Journal",
];

/// The most that a private certificate pays at once into an account that is not its own. A payment
/// that would overflow a balance is refused, so one batch of huge ones could measure any balance.
const LARGEST_PAYMENT: Money = Money(1_000_000_000);

/// What a caller's certificate opens. Without TLS, that is everything.
pub(super) struct Caller(Scope);

/// The certificates that came with a call, if the branch uses TLS.
fn chain_of(call: &Extensions) -> Option<Arc<Vec<CertificateDer<'static>>>> {
    call.get::<TlsConnectInfo<TcpConnectInfo>>().map(|it| it.peer_certs().unwrap_or_default())
}

impl Caller {
    /// Whoever made the call that has these extensions.
    pub fn of(call: &Extensions) -> Self {
        Self(
            chain_of(call)
                .map_or(Scope::EVERYTHING, |chain| chain.first().map_or(Scope::NOTHING, Scope::of)),
        )
    }

    /// Its own accounts, if it is private.
    pub fn accounts(&self) -> Option<&BTreeSet<Text>> {
        self.0.accounts.as_ref()
    }

    /// Whose payment ids it means.
    pub fn holder(&self) -> Holder {
        Holder::of(self.accounts())
    }

    pub fn sees_ids_of(&self, holder: Holder) -> bool {
        !self.is_private() || holder == self.holder()
    }

    pub fn is_private(&self) -> bool {
        self.accounts().is_some()
    }

    fn owns(&self, account: &str) -> bool {
        self.accounts().is_none_or(|accounts| accounts.contains(account))
    }

    /// Whether a statement of one of its accounts would have a line for this leg.
    pub fn sees(&self, leg: &Operation) -> bool {
        leg.changes().any(|(account, _)| self.owns(account))
    }

    fn check_call(&self, path: &str) -> Result<(), Problem> {
        match self.0 {
            Scope { accounts: None, allowance: Allowance::Deposit } => Ok(()),
            Scope { accounts: None, .. } if OPEN_TO_READERS.contains(&path) => Ok(()),
            _ => Err(self.deny("it may not make this call")),
        }
    }

    fn deny(&self, why: impl std::fmt::Display) -> Problem {
        let kind = if self.is_private() { "private" } else { "limited" };
        deny(format_args!("the certificate is {kind}, and {why}"))
    }

    /// Denies an account that is not the caller's, in words that tell nothing about it.
    pub fn check_account(&self, account: &str) -> Result<(), Problem> {
        if self.owns(account) {
            return Ok(());
        }
        let shown: String = account.chars().take(crate::bank::limits::NAME_BYTES).collect();
        Err(self.deny(format_args!("it does not open the account \"{}\"", Escaped(&shown))))
    }

    /// Denies all of a request's operations unless each is allowed. Returns the places of those
    /// whose answers would give the balance of another's account, for [`withhold`].
    pub fn check_operations(&self, operations: &[Operation]) -> Result<Vec<usize>, Problem> {
        let mut foreign = Vec::new();
        if self.0 == Scope::EVERYTHING {
            return Ok(foreign);
        }
        let legs = operations.iter().flat_map(Operation::legs);
        foreign
            .extend((0..operations.len()).filter(|place| !self.owns(operations[*place].account())));
        for operation in legs {
            match operation {
                _ if operation.is_write() && self.0.allowance < Allowance::Spend => {
                    return Err(self.deny("it only reads"));
                }
                Operation::Deposit { .. } if self.0.allowance < Allowance::Deposit => {
                    return Err(self.deny("it makes no deposits"));
                }
                Operation::Deposit { account, .. } if !self.owns(account) => {}
                Operation::Lookup { .. } => {}
                _ => self.check_account(operation.account())?,
            }
        }
        for (to, sum) in operations.iter().flat_map(Operation::changes) {
            if sum > LARGEST_PAYMENT && !self.owns(to) {
                return Err(self.deny(format_args!(
                    "it pays at most {LARGEST_PAYMENT} at once into another's account"
                )));
            }
        }
        Ok(foreign)
    }
}

/// Takes the balances out of the answers at these places.
pub(super) fn withhold(answers: &mut [Answer], places: &[usize]) {
    for place in places {
        if let Some(answer) = answers.get_mut(*place) {
            (answer.balance, answer.withheld) = (Money::ZERO, true);
        }
    }
}

fn deny(why: impl std::fmt::Display) -> Problem {
    ProblemKind::Denied.because(format!("permission denied: {why}"))
}

/// Stands in front of all of a branch's services.
#[derive(Clone)]
pub(super) struct Gate<S> {
    pub services: S,
    pub credentials: Option<Arc<Credentials>>,
    pub metrics: Option<Metrics>,
}

impl<S> Gate<S> {
    fn check(&self, call: &http::Request<Body>) -> Result<(), Problem> {
        if let Some(credentials) = &self.credentials {
            credentials.admit(&chain_of(call.extensions()).unwrap_or_default()).map_err(deny)?;
        }
        match call.uri().path() {
            path if OPEN_TO_ALL.contains(&path) => Ok(()),
            path => Caller::of(call.extensions()).check_call(path),
        }
    }
}

impl<S> Service<http::Request<Body>> for Gate<S>
where
    S: Service<http::Request<Body>, Response = http::Response<Body>, Future: Send + 'static>,
{
    type Response = S::Response;
    type Error = S::Error;
    type Future = BoxFuture<S::Response, S::Error>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.services.poll_ready(context)
    }

    fn call(&mut self, call: http::Request<Body>) -> Self::Future {
        let Err(problem) = self.check(&call) else {
            return Box::pin(self.services.call(call));
        };
        self.metrics.iter().for_each(|metrics| metrics.rejected(ProblemKind::Denied));
        let status = Status::from(problem);
        Box::pin(async { Ok(status.into_http()) })
    }
}
