//! Many operations of one session, sent together.

use super::error::Context;
use super::{Error, Payment, Session};
use crate::bank::{Customer, Done, Money, Operation, Outbox, Refusal, Ticket, limits};
use crate::grpc::now;

/// A list of operations for [`Session::run`], and the answers that they have had so far.
///
/// They travel up to 1,024 to a call, which is far faster than one by one. A batch is no
/// transaction: its operations are served in order, and one that is refused does not stop the rest.
///
/// ```
/// # use session_bank::*;
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Error> {
/// # let bank = Bank::builder().branches(1).start().await?;
/// let mut batch = Batch::new();
/// batch.pay(Payment::deposit("ann", 100));
/// batch.pay(Payment::transfer("ann", "bob", 500));
/// batch.pay(Payment::transfer("ann", "bob", 30).with_reference("lunch"));
/// batch.balance("bob");
/// bank.session(Guarantees::ALL).run(&mut batch).await?;
///
/// assert_eq!(batch.answers()[1].refusal, Some(Refusal::InsufficientFunds));
/// assert_eq!(batch.answers()[3].balance, 30.into());
/// # bank.stop().await
/// # }
/// ```
#[derive(Debug, Default)]
pub struct Batch {
    operations: Vec<Operation>,
    /// For the first operations.
    answers: Vec<Answer>,
    /// Whether some of the others may have been applied.
    doubt: Option<Doubt>,
}

#[derive(Clone, Copy, Debug)]
struct Doubt {
    /// Under which the session keeps those operations pending. Absent if it could not keep them.
    ticket: Option<Ticket>,
}

/// A branch's final word on one operation of a [`Batch`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Answer {
    /// The balance after the operation: for a transfer, that of the account that pays. It is given
    /// as 0 if the certificate is private and the account is another's.
    pub balance: Money,
    /// The detail that a [`Batch::get`] found.
    pub value: Option<String>,
    /// Why a write was not applied, if it was not.
    pub refusal: Option<Refusal>,
    /// The write was decided before: at an earlier try, or at an earlier payment with its id.
    pub is_repeat: bool,
}

impl Batch {
    /// An empty batch. One can also be collected from payments.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a payment.
    pub fn pay(&mut self, payment: Payment) -> &mut Self {
        self.add(payment.0)
    }

    /// Adds a reading of an account's balance.
    pub fn balance(&mut self, account: &str) -> &mut Self {
        self.add(Operation::Query { account: account.into() })
    }

    /// Adds the setting of a detail.
    pub fn set(&mut self, account: &str, key: &str, value: &str) -> &mut Self {
        self.add(Operation::Set { account: account.into(), key: key.into(), value: value.into() })
    }

    /// Adds the reading of a detail.
    pub fn get(&mut self, account: &str, key: &str) -> &mut Self {
        self.add(Operation::Get { account: account.into(), key: key.into() })
    }

    /// The answers, in the order of the operations. Until [`Session::run`] has succeeded, they are
    /// those of the first operations only.
    pub fn answers(&self) -> &[Answer] {
        &self.answers
    }

    fn add(&mut self, operation: Operation) -> &mut Self {
        self.operations.push(operation);
        self
    }

    fn unanswered(&self) -> &[Operation] {
        &self.operations[self.answers.len()..]
    }

    fn validate(&self) -> Result<(), Error> {
        (self.answers.len() + 1..).zip(self.unanswered()).try_for_each(|(number, operation)| {
            let fault = |fault| Error::invalid(format!("operation {number} of the batch: {fault}"));
            operation.validate().map_err(fault)
        })
    }

    /// Takes in what came of a job that has ended, or was left.
    fn record(&mut self, done: Vec<Done>, is_in_doubt: bool, customer: &Customer) {
        self.answers.extend(done.into_iter().map(|Done { answer, .. }| Answer {
            balance: answer.balance,
            value: answer.value.map(Into::into),
            refusal: answer.refusal,
            is_repeat: answer.repeated,
        }));
        let (ticket, mut part) =
            (pending_ticket(customer), self.unanswered().iter().take(limits::BATCH));
        let may_repeat = ticket.is_none() && !part.any(Operation::needs_ticket);
        self.doubt = (is_in_doubt && !may_repeat).then_some(Doubt { ticket });
    }
}

impl FromIterator<Payment> for Batch {
    fn from_iter<I: IntoIterator<Item = Payment>>(payments: I) -> Self {
        Self { operations: payments.into_iter().map(|it| it.0).collect(), ..Self::default() }
    }
}

impl Session {
    /// Has the batch's operations served, and puts their [answers](Batch::answers) into it. A refusal
    /// is such an answer, and no error. If an operation is not valid, nothing is sent.
    ///
    /// After an error, or if you drop the future, the batch holds the answers that came. Run it
    /// again with the same session to go on from there. That settles the writes that were in doubt,
    /// so none is applied twice. Or give the batch up, and [resolve](Self::resolve) them. The
    /// time-out counts from the last answer.
    pub async fn run(&mut self, batch: &mut Batch) -> Result<(), Error> {
        batch.validate()?;
        if let Some(doubt) = batch.doubt {
            self.settle_part(batch, doubt).await?;
        }
        let rest = batch.unanswered();
        if let Some(strictest) = rest.iter().find(|it| it.is_write()).or(rest.first()) {
            self.admit(strictest).await?;
        }
        while let Some(part) = batch.unanswered().chunks(limits::BATCH).next() {
            let (mut outbox, writes) = (Outbox::new(false), part.iter().any(Operation::is_write));
            self.customer.begin(now(), self.target, part.to_vec(), &mut outbox);
            self.finish_part(batch, writes, outbox).await?;
        }
        Ok(())
    }

    /// Sends the part of a batch that is in doubt again, with the ticket that it had.
    async fn settle_part(&mut self, batch: &mut Batch, doubt: Doubt) -> Result<(), Error> {
        self.customer.abandon();
        if doubt.ticket.is_none() || doubt.ticket != pending_ticket(&self.customer) {
            let message = format!(
                "the batch cannot go on: writes from operation {} on may have been applied, and \
                 this session does not hold them unsettled",
                batch.answers.len() + 1
            );
            let context = Context::default();
            return Err(Error::OutcomeUnknown {
                can_settle: false,
                applied: false,
                message,
                context,
            });
        }
        let mut outbox = Outbox::new(false);
        self.customer.settle(now(), &mut outbox);
        self.finish_part(batch, true, outbox).await
    }

    async fn finish_part(
        &mut self,
        batch: &mut Batch,
        writes: bool,
        mut outbox: Outbox,
    ) -> Result<(), Error> {
        let mut part = Part { customer: &mut self.customer, batch, writes, has_ended: false };
        let (done, failure) = self.client.complete(part.customer, &mut outbox, |_| {}).await;
        part.has_ended = true;
        part.batch.record(done, failure.as_ref().is_some_and(|it| it.unknown), part.customer);
        let can_settle = part.customer.has_write_at_risk();
        failure.map_or(Ok(()), |failure| Err(Error::from_failure(failure, can_settle)))
    }
}

/// The part of a batch that is under way. If its future is dropped, it saves what the batch needs
/// to go on.
struct Part<'a> {
    customer: &'a mut Customer,
    batch: &'a mut Batch,
    /// If not, a write that is at risk is an earlier one, and none of the batch's.
    writes: bool,
    has_ended: bool,
}

impl Drop for Part<'_> {
    fn drop(&mut self) {
        if !self.has_ended {
            let is_in_doubt = self.writes && self.customer.has_write_at_risk();
            let done = self.customer.abandon();
            self.batch.record(done, is_in_doubt, self.customer);
        }
    }
}

fn pending_ticket(customer: &Customer) -> Option<Ticket> {
    customer.saved().pending.map(|pending| pending.ticket)
}
