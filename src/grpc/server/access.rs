//! Who may do what. Every call to every service passes the [`Gate`].
//!
//! The holder of a private certificate gets through only to the calls in [`OPEN_TO_ALL`], so a new
//! call is closed to it. To open one, list it there, and have its handler ask the [`Caller`] about
//! each account that the call names.

use std::collections::BTreeSet;
use std::task::{Context, Poll};

use tonic::body::Body;
use tonic::codegen::{BoxFuture, Service, http};
use tonic::transport::server::{TcpConnectInfo, TlsConnectInfo};
use tonic::{Extensions, Status};

use super::metrics::Metrics;
use crate::bank::{Answer, Escaped, Money, Operation, Problem, ProblemKind, Text};
use crate::grpc::certificates::accounts_of;

const OPEN_TO_ALL: [&str; 8] = [
    "/client_centric_consistency.BankSystem/MsgDelivery",
    "/client_centric_consistency.BankSystem/Batch",
    "/client_centric_consistency.BankSystem/Resolve",
    "/client_centric_consistency.BankSystem/Probe",
    "/client_centric_consistency.BankSystem/Status",
    "/client_centric_consistency.BankSystem/Statement",
    "/client_centric_consistency.BankSystem/Accounts",
    "/grpc.health.v1.Health/Check",
];

/// The most that a private certificate pays at once into an account that is not its own. A payment
/// that would overflow a balance is refused, so one batch of huge ones could measure any balance.
const LARGEST_PAYMENT: Money = Money(1_000_000_000);

/// What a caller's certificate opens.
pub(super) enum Caller {
    /// Every account: the certificate names none, or the branch runs without TLS.
    Unrestricted,
    Private(BTreeSet<Text>),
}

impl Caller {
    /// Whoever made the call that has these extensions.
    pub fn of(call: &Extensions) -> Self {
        let Some(connection) = call.get::<TlsConnectInfo<TcpConnectInfo>>() else {
            return Self::Unrestricted;
        };
        match connection.peer_certs().as_ref().and_then(|chain| chain.first()) {
            Some(certificate) => accounts_of(certificate).map_or(Self::Unrestricted, Self::Private),
            None => Self::Private(BTreeSet::new()),
        }
    }

    pub fn is_private(&self) -> bool {
        matches!(self, Self::Private(_))
    }

    fn owns(&self, account: &str) -> bool {
        match self {
            Self::Unrestricted => true,
            Self::Private(accounts) => accounts.contains(account),
        }
    }

    /// Denies an account that is not the caller's, in words that tell nothing about it.
    pub fn check_account(&self, account: &str) -> Result<(), Problem> {
        if self.owns(account) {
            return Ok(());
        }
        let shown: String = account.chars().take(crate::bank::limits::NAME_BYTES).collect();
        Err(deny(format_args!("it does not open the account \"{}\"", Escaped(&shown))))
    }

    /// Denies all of a request's operations unless each is allowed. Returns the places of those
    /// whose answers would give the balance of another's account, for [`withhold`].
    pub fn check_operations(&self, operations: &[Operation]) -> Result<Vec<usize>, Problem> {
        let mut foreign = Vec::new();
        if !self.is_private() {
            return Ok(foreign);
        }
        for (place, operation) in operations.iter().enumerate() {
            match operation {
                Operation::Deposit { account, .. } if !self.owns(account) => foreign.push(place),
                _ => self.check_account(operation.account())?,
            }
            if operation.credit().is_some_and(|(to, sum)| sum > LARGEST_PAYMENT && !self.owns(to)) {
                return Err(deny(format_args!(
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

fn deny(why: std::fmt::Arguments<'_>) -> Problem {
    ProblemKind::Denied.because(format!("permission denied: the certificate is private, and {why}"))
}

/// Stands in front of all of a branch's services.
#[derive(Clone)]
pub(super) struct Gate<S> {
    pub services: S,
    pub metrics: Option<Metrics>,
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
        if OPEN_TO_ALL.contains(&call.uri().path()) || !Caller::of(call.extensions()).is_private() {
            return Box::pin(self.services.call(call));
        }
        self.metrics.iter().for_each(|metrics| metrics.rejected(ProblemKind::Denied));
        let status = Status::from(deny(format_args!("it may not make this call")));
        Box::pin(async { Ok(status.into_http()) })
    }
}
