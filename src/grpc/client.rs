//! A customer's calls.

use std::time::Duration;

use tokio::task::JoinSet;
use tonic::transport::Channel;

use super::proto::bank_system_server::SERVICE_NAME;
use super::proto::{self, bank_system_client::BankSystemClient};
use super::{Routes, now, sleep_until};
use crate::bank::roster::Change;
use crate::bank::{
    BranchId, Call, CallError, Customer, Done, Failure, Money, Outbox, Pacing, ProblemKind, Reply,
    Request, Text, Timed,
};
use crate::causal::VersionVector;
use crate::wire::{self, Form, Insight};

/// How long a branch may be silent before it counts as down, unless the time-out is shorter.
const SIGN_OF_LIFE: Duration = Duration::from_secs(5);

/// How many branches are asked whether another has left.
const WITNESSES: usize = 5;

/// The trailer in which a branch that has no status to give says, in a word, what state it is in.
pub(super) const STATE_TRAILER: &str = "bank-state";

/// Why there is no [`StatusReport`].
pub(crate) struct NoStatus {
    /// The branch's own word for its state, if it gave one.
    pub state: Option<String>,
    pub error: CallError,
}

impl From<CallError> for NoStatus {
    fn from(error: CallError) -> Self {
        Self { state: None, error }
    }
}

/// What a branch says of itself.
#[derive(Clone, Debug)]
pub(crate) struct StatusReport {
    pub applied: VersionVector,
    pub balance: Money,
    /// Absent without escrow.
    pub rights: Option<Money>,
    pub recovering: bool,
    pub held: u64,
    pub refusals: Vec<String>,
    /// The peers that it cannot reach.
    pub unreachable: Vec<BranchId>,
    pub left: Vec<BranchId>,
    pub look_alikes: Vec<String>,
    pub version: String,
    pub insight: Insight,
}

impl StatusReport {
    /// Whether the branch is of a release that cannot change its peers.
    pub fn is_older(&self) -> bool {
        ["0.1.0", "0.1.1"].contains(&self.version.as_str())
    }
}

#[derive(Clone)]
pub(crate) struct Client {
    pub routes: Routes,
}

impl Client {
    /// Makes one call, and returns within its time-out.
    pub async fn call(&self, call: &Call) -> Result<Reply, CallError> {
        // The future is large. In a box, it is not copied into each future that holds it.
        let result = tokio::time::timeout(call.timeout, Box::pin(self.through_faults(call))).await;
        let result = result.unwrap_or_else(|_| Err(CallError::timed_out()));
        if let Err(CallError::NoReply(_)) = result {
            self.routes.hang_up(call.branch);
        }
        result.map_err(|error| self.advise(call.branch, error))
    }

    pub(super) fn advise(&self, branch: BranchId, error: CallError) -> CallError {
        match error {
            CallError::NoReply(cause) => CallError::NoReply(self.routes.advise(cause)),
            CallError::Unreachable(cause) => {
                let address = self.routes.address(branch).map(|address| address + ": ");
                CallError::Unreachable(address.unwrap_or_default() + &self.routes.advise(cause))
            }
            other => other,
        }
    }

    pub async fn status(
        &self,
        branch: BranchId,
        account: &str,
        timeout: Duration,
    ) -> Result<StatusReport, NoStatus> {
        let mut stub = self.stub(branch)?;
        let reply = tokio::time::timeout(
            timeout,
            stub.status(proto::StatusRequest { account: account.into() }),
        )
        .await;
        let reply = reply.map_err(|_| CallError::timed_out())?;
        let reply = reply.map_err(|status| self.no_status(branch, status))?.into_inner();
        self.routes.check_bank(wire::read_bank(&reply.bank)).map_err(CallError::Problem)?;
        check_branch(branch, reply.branch.map(BranchId))?;
        Ok(StatusReport {
            applied: wire::read_vector(&reply.applied),
            balance: wire::read_balance(&reply.balance)?,
            rights: (!reply.rights.is_empty())
                .then(|| wire::read_balance(&reply.rights))
                .transpose()?,
            recovering: reply.recovering,
            held: reply.held,
            refusals: reply.refusals,
            look_alikes: reply.look_alikes,
            // The first two releases do not say, but only the second gives its id.
            version: match (reply.version.is_empty(), reply.branch) {
                (false, _) => reply.version,
                (true, Some(_)) => "0.1.1".into(),
                (true, None) => "0.1.0".into(),
            },
            insight: reply.insight.map(wire::read_insight).unwrap_or_default(),
            left: reply.left.into_iter().map(BranchId).collect(),
            unreachable: reply.unreachable.into_iter().map(BranchId).collect(),
        })
    }

    pub async fn change(&self, branch: BranchId, change: &Change) -> Result<(), CallError> {
        let mut stub = self.stub(branch)?;
        let reply = tokio::time::timeout(SIGN_OF_LIFE, stub.change(wire::change(change))).await;
        let reply = reply.map_err(|_| CallError::timed_out())?;
        reply.map(drop).map_err(|status| self.advise(branch, status.into()))
    }

    fn no_status(&self, branch: BranchId, status: tonic::Status) -> NoStatus {
        match status.metadata().get(STATE_TRAILER).and_then(|state| state.to_str().ok()) {
            Some(state) => NoStatus {
                state: Some(state.into()),
                error: CallError::Problem(ProblemKind::Overloaded.because(status.message())),
            },
            None => self.advise(branch, status.into()).into(),
        }
    }

    /// Whether a branch fails to answer one probe. One that is still starting does answer.
    pub async fn is_down(&self, branch: BranchId, pacing: Pacing) -> bool {
        let address = self.routes.address(branch).unwrap_or_default();
        let _ = tokio::time::timeout(pacing.timeout, self.routes.look_up(&address)).await;
        let request = Request::probe(VersionVector::default(), Duration::ZERO);
        let timeout = SIGN_OF_LIFE.min(pacing.timeout).max(pacing.slack);
        let call = Call { customer: None, branch, request, timeout };
        matches!(self.call(&call).await, Err(CallError::Unreachable(_) | CallError::NoReply(_)))
    }

    /// Whether some other branch knows that this one has left the bank. They are asked
    /// about an account that the caller's certificate opens.
    async fn has_left(&self, branch: BranchId, account: &Text, timeout: Duration) -> bool {
        let ask = |other| {
            let (client, account) = (self.clone(), account.clone());
            async move {
                let status = client.status(other, &account, timeout).await;
                status.is_ok_and(|status| status.left.contains(&branch))
            }
        };
        let others = self.routes.addresses().into_keys().filter(|other| *other != branch);
        let mut asking: JoinSet<_> = others.take(WITNESSES).map(ask).collect();
        while let Some(knows) = asking.join_next().await {
            if knows.unwrap_or_default() {
                return true;
            }
        }
        false
    }

    /// Runs one customer's job to its end.
    pub async fn complete(
        &self,
        customer: &mut Customer,
        outbox: &mut Outbox,
        mut record: impl FnMut(&[Timed]),
    ) -> (Vec<Done>, Option<Failure>) {
        // A session must not wait for ever to settle a write with a branch that has left.
        let mut in_doubt = customer.account_in_doubt().cloned();
        loop {
            record(&outbox.events);
            outbox.events.clear();
            if let Some(result) = customer.take_result() {
                return result;
            } else if let Some(call) = outbox.calls.pop() {
                let mut result = self.call(&call).await;
                if let Some(account) = in_doubt.take()
                    && result
                        .as_ref()
                        .is_err_and(|it| it.kind().is_none_or(|it| it == ProblemKind::Invalid))
                    && Box::pin(self.has_left(call.branch, &account, customer.pacing().slack)).await
                {
                    let why = "it has left the bank, and no other branch knows its outcomes";
                    result = Err(CallError::Problem(ProblemKind::Forgotten.because(why)));
                }
                customer.handle_result(now(), result, outbox);
            } else {
                sleep_until(customer.wake()).await;
                customer.handle_timeout(now(), outbox);
            }
        }
    }

    /// A call as the staged faults let it happen. The launcher's own probes are not subject to them.
    async fn through_faults(&self, call: &Call) -> Result<Reply, CallError> {
        if call.customer.is_none() {
            return self.send(call.branch, &call.request).await;
        }
        let is_doubled = self.travel(None, Some(call.branch)).await;
        let result = self.send_to_the_right_branch(call).await;
        match result {
            Err(CallError::Unreachable(_)) => return result,
            // The reply to the copy goes nowhere.
            Ok(_) if is_doubled => drop(self.send(call.branch, &call.request).await),
            _ => {}
        }
        self.travel(Some(call.branch), None).await;
        result
    }

    /// Waits as long as one message takes. Returns whether a second copy arrives.
    async fn travel(&self, from: Option<BranchId>, to: Option<BranchId>) -> bool {
        let Some(arrival) = self.routes.arrival(from, to) else {
            return std::future::pending().await;
        };
        if !arrival.lag.is_zero() {
            tokio::time::sleep(arrival.lag).await;
        }
        arrival.repeat.is_some()
    }

    /// A retry has no probe before it, and a stranger at the address does not know its ticket. The
    /// branch that was meant still can tell what became of the write, so it counts as not reached.
    async fn send_to_the_right_branch(&self, call: &Call) -> Result<Reply, CallError> {
        let result = self.send(call.branch, &call.request).await;
        if result.as_ref().is_err_and(|error| error.kind() == Some(ProblemKind::Forgotten)) {
            let probe = Request::probe(VersionVector::default(), Duration::ZERO);
            if let Err(CallError::Problem(problem)) = self.send(call.branch, &probe).await
                && problem.kind == ProblemKind::Invalid
            {
                return Err(CallError::Unreachable(problem.detail));
            }
        }
        result
    }

    async fn send(&self, branch: BranchId, request: &Request) -> Result<Reply, CallError> {
        let reply = match Form::of(request) {
            Form::Resolve => {
                let reply =
                    self.stub(branch)?.resolve(wire::batch_request(request)).await?.into_inner();
                wire::read_reply(reply.receipt, reply.answers)?
            }
            Form::Probe => {
                let receipt =
                    self.stub(branch)?.probe(wire::session(request).unwrap_or_default()).await;
                let receipt =
                    receipt.map_err(|status| self.explain_probe(branch, status.into()))?;
                wire::read_reply(Some(receipt.into_inner()), Vec::new())?
            }
            Form::Single(_) => {
                let channel = self.routes.delivery_channel(branch);
                let mut stub = BankSystemClient::new(channel.map_err(CallError::Unreachable)?);
                let reply = stub.msg_delivery(wire::single_request(request)).await;
                let reply = reply.map_err(|status| self.explain_delivery(branch, status.into()))?;
                wire::read_single_reply(reply.into_inner())?
            }
            Form::Batch => {
                let reply =
                    self.stub(branch)?.batch(wire::batch_request(request)).await?.into_inner();
                wire::read_reply(reply.receipt, reply.answers)?
            }
        };
        if reply.stamp.is_some() {
            self.routes.note_answerer(branch, true);
        }
        // Every write is preceded by a probe, so this keeps a wrong address from taking one.
        if !request.writes() {
            self.check_answerer(branch, &reply)?;
        }
        Ok(reply)
    }

    /// Refuses a reply from another bank or branch than was meant.
    pub(super) fn check_answerer(&self, branch: BranchId, reply: &Reply) -> Result<(), CallError> {
        self.routes.check_bank(reply.bank).map_err(CallError::Problem)?;
        check_branch(branch, reply.stamp.map(|stamp| stamp.origin.into()))
    }

    /// A server without `Probe` may be a branch of the course project, but not of a bank with an id.
    fn explain_probe(&self, branch: BranchId, error: CallError) -> CallError {
        if !matches!(error, CallError::Unsupported) {
            return error;
        }
        self.routes.note_answerer(branch, false);
        self.routes.check_bank(None).map_or_else(CallError::Problem, |()| error)
    }

    /// Every branch has `MsgDelivery`, even the course project's. A server without it is no branch.
    fn explain_delivery(&self, branch: BranchId, error: CallError) -> CallError {
        if !matches!(error, CallError::Unsupported) {
            return error;
        }
        CallError::Problem(ProblemKind::Invalid.because(format!(
            "the server at {} does not offer {SERVICE_NAME}/MsgDelivery: it is another program, \
             or its .proto has other names",
            self.routes.address(branch).unwrap_or_default()
        )))
    }

    pub(super) fn stub(&self, branch: BranchId) -> Result<BankSystemClient<Channel>, CallError> {
        self.routes.channel(branch).map(BankSystemClient::new).map_err(CallError::Unreachable)
    }
}

/// Refuses a reply that says that it is from another branch than was meant.
fn check_branch(meant: BranchId, answering: Option<BranchId>) -> Result<(), CallError> {
    if let Some(other) = answering.filter(|other| *other != meant) {
        let why = format!("its address belongs to branch {other}");
        return Err(CallError::Problem(ProblemKind::Invalid.because(why)));
    }
    Ok(())
}
