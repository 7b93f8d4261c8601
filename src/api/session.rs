//! A session's operations.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::{Error, Payment, Resolution, Token};
use crate::bank::{
    Answer, BranchId, Customer, CustomerId, Done, Fate, Money, Operation, Outbox, Pacing,
    PaymentId, Period, StatementLine, Target,
};
use crate::grpc::{Client, entropy, now};

/// One customer's view of the bank, which keeps its guarantees from branch to branch.
///
/// An operation is tried until it is answered or the time-out passes, and a write is applied at most
/// once however often it is tried. If a write ends in [`Error::OutcomeUnknown`], or you drop its
/// future while it is under way, the session takes no operation until you [settle](Self::settle)
/// or [resolve](Self::resolve) it. So a loop that repeats a failed call cannot pay twice while the
/// outcome can still be found. While the write's branch is down, the session can still read at the
/// others, which may or may not show the write.
///
/// A payment with an [id](Payment::with_id) is never unsettled. After an error, just send it again.
pub struct Session {
    pub(super) client: Client,
    branches: Arc<[BranchId]>,
    id: CustomerId,
    pub(super) customer: Customer,
    pub(super) target: Target,
}

impl Session {
    pub(super) fn new(
        client: Client,
        branches: Arc<[BranchId]>,
        pacing: Pacing,
        token: Token,
    ) -> Self {
        let customer =
            Customer::new(token.customer, branches.clone(), pacing, entropy(), token.saved);
        Self { client, branches, id: token.customer, customer, target: Target::Any }
    }

    /// Sends the next operations to this branch. A new session uses [`Target::Any`].
    pub fn visit(&mut self, target: impl Into<Target>) -> &mut Self {
        self.target = target.into();
        self
    }

    /// Sets the sleep after a failed try. The default is 300 ms.
    pub fn set_retry(&mut self, retry: Duration) -> &mut Self {
        self.customer.pacing().retry = retry;
        self
    }

    /// Sets how long an operation is tried. The default is 30 s, plus the delay for a bank in this
    /// process.
    pub fn set_timeout(&mut self, timeout: Duration) -> &mut Self {
        self.customer.pacing().timeout = timeout;
        self
    }

    /// Has each write acknowledged only once this many branches have stored it. A branch never does
    /// with fewer than its own setting. See [`Error::OutcomeUnknown`] for when too few are up.
    pub fn set_copies(&mut self, copies: usize) -> &mut Self {
        self.customer.set_copies(copies);
        self
    }

    /// The session as it stands, for [`Bank::resume`](super::Bank::resume).
    pub fn token(&self) -> Token {
        Token { customer: self.id, saved: self.customer.saved() }
    }

    /// The balance of an account.
    pub async fn balance(&mut self, account: &str) -> Result<Money, Error> {
        Ok(self.perform(Operation::Query { account: account.into() }).await?.balance)
    }

    /// What happened to an account, oldest first, in the order in which the branch applied it. A
    /// branch without a data directory gives just the balance, brought forward.
    ///
    /// ```
    /// # use session_bank::*;
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Error> {
    /// # let directory = tempfile::tempdir().unwrap();
    /// let bank = Bank::builder().branches(1).data_dir(directory.path()).start().await?;
    /// let mut session = bank.session(Guarantees::ALL);
    /// session.deposit("ann", 500).await?;
    /// session.prepare(Payment::transfer("ann", "bob", 120).with_reference("rent")).await?;
    /// session.send().await?;
    ///
    /// let lines = session.statement("ann", Period::ALL.last(1)).await?;
    /// assert_eq!((lines[0].kind, lines[0].balance), (LineKind::BroughtForward, 500.into()));
    /// assert_eq!((lines[1].change, lines[1].reference.as_deref()), ((-120).into(), Some("rent")));
    /// # bank.stop().await
    /// # }
    /// ```
    pub async fn statement(
        &mut self,
        account: &str,
        period: Period,
    ) -> Result<Vec<StatementLine>, Error> {
        self.admit(&Operation::Query { account: account.into() }).await?;
        let fetched = self.client.statement(&mut self.customer, self.target, account, period).await;
        Ok(fetched.map_err(|failure| Error::from_failure(failure, false))?.lines)
    }

    /// Every account with its balance, or those of a private certificate. They are read 10,000 at a
    /// time, and money can move in between.
    pub async fn accounts(&mut self) -> Result<BTreeMap<String, Money>, Error> {
        self.admit(&Operation::Query { account: crate::bank::SHARED }).await?;
        let fetched = self.client.accounts(&mut self.customer, self.target).await;
        fetched.map_err(|failure| Error::from_failure(failure, false))
    }

    /// Pays money in, and returns the new balance. That is given as 0 if the certificate is private
    /// and the account is another's.
    pub async fn deposit(
        &mut self,
        account: &str,
        money: impl Into<Money>,
    ) -> Result<Money, Error> {
        Ok(self
            .perform(Operation::Deposit {
                account: account.into(),
                money: money.into(),
                reference: None,
            })
            .await?
            .balance)
    }

    /// Takes money out, and returns the new balance.
    ///
    /// ```
    /// # use session_bank::*;
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Error> {
    /// let bank = Bank::builder().opening_balance(100).start().await?;
    /// let mut session = bank.session(Guarantees::ALL);
    /// assert_eq!(session.withdraw(SHARED_ACCOUNT, 80).await?, 20.into());
    /// assert!(matches!(
    ///     session.withdraw(SHARED_ACCOUNT, 80).await,
    ///     Err(Error::Refused { reason: Refusal::InsufficientFunds, .. })
    /// ));
    /// # bank.stop().await
    /// # }
    /// ```
    pub async fn withdraw(
        &mut self,
        account: &str,
        money: impl Into<Money>,
    ) -> Result<Money, Error> {
        Ok(self
            .perform(Operation::Withdraw {
                account: account.into(),
                money: money.into(),
                reference: None,
            })
            .await?
            .balance)
    }

    /// Moves money between two accounts in one write, and returns the new balance of `from`.
    pub async fn transfer(
        &mut self,
        from: &str,
        to: &str,
        money: impl Into<Money>,
    ) -> Result<Money, Error> {
        Ok(self
            .perform(Operation::Transfer {
                account: from.into(),
                to: to.into(),
                money: money.into(),
                reference: None,
            })
            .await?
            .balance)
    }

    /// Makes a payment, and returns the new balance of the account that its first leg names first.
    pub async fn pay(&mut self, payment: Payment) -> Result<Money, Error> {
        Ok(self.perform(payment.0).await?.balance)
    }

    /// What became of the payment that has this [id](Payment::with_id), at whichever branch.
    pub async fn lookup(&mut self, id: &str) -> Result<Fate, Error> {
        let answer = self.perform(Operation::Lookup { id: PaymentId::new(id) }).await?;
        answer.fate.ok_or_else(|| Error::invalid("the branch knows no payment ids"))
    }

    /// Sets a detail of an account, such as an address. Of concurrent writes, the same one wins everywhere.
    pub async fn set(&mut self, account: &str, key: &str, value: &str) -> Result<(), Error> {
        self.perform(Operation::Set {
            account: account.into(),
            key: key.into(),
            value: value.into(),
        })
        .await
        .map(drop)
    }

    /// A detail of an account, if it has been set.
    pub async fn get(&mut self, account: &str, key: &str) -> Result<Option<String>, Error> {
        Ok(self
            .perform(Operation::Get { account: account.into(), key: key.into() })
            .await?
            .value
            .map(Into::into))
    }

    /// Finds out what became of a write that ended in [`Error::OutcomeUnknown`] or was dropped, and
    /// applies it if it never arrived. Returns what the write would have: the balance after it, or
    /// its error. `None` means that no write waits to be settled, and says nothing of earlier ones.
    ///
    /// If the branch has lost its state meanwhile, the outcome stays unknown for good: this returns
    /// that error once, with `can_settle` false, and the session goes on.
    ///
    /// Of a batch this gives only the last answer. To get them all, [run](Self::run) it again.
    pub async fn settle(&mut self) -> Result<Option<Money>, Error> {
        let mut outbox = Outbox::new(false);
        self.customer.abandon();
        if self.customer.settle(now(), &mut outbox).is_none() {
            return Ok(None);
        }
        Ok(Some(self.complete(outbox).await?.balance))
    }

    /// Finds out whether an unsettled write was applied, and if it was not, makes sure that it never
    /// will be. The list is empty if no write is unsettled. For a batch it has an entry for each
    /// write that was in doubt. An error is as for [`Self::settle`].
    pub async fn resolve(&mut self) -> Result<Vec<Resolution>, Error> {
        let mut outbox = Outbox::new(false);
        self.customer.abandon();
        let Some(operations) = self.customer.resolve(now(), &mut outbox) else {
            return Ok(Vec::new());
        };
        let answers = operations.iter().zip(self.finish(outbox).await?);
        let resolution = |(_, done): (_, Done)| {
            done.answer.refusal.map_or(Resolution::Applied, Resolution::NotApplied)
        };
        Ok(answers.filter(|(operation, _)| operation.is_write()).map(resolution).collect())
    }

    /// Gets a payment ready, and sends nothing. Save the token that this returns, and then
    /// [send](Self::send). After a crash at any moment, [resume](super::Bank::resume) from that
    /// token and send again, or [resolve](Self::resolve): the payment is made at most once.
    ///
    /// ```
    /// # use session_bank::*;
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Error> {
    /// # let bank = Bank::builder().branches(1).opening_balance(1000).start().await?;
    /// let mut session = bank.session(Guarantees::ALL);
    /// let saved = session.prepare(Payment::withdraw(SHARED_ACCOUNT, 700)).await?.to_string();
    /// assert_eq!(session.send().await?, 300.into());
    ///
    /// // The caller crashed, and has only what it saved.
    /// assert_eq!(bank.resume(saved.parse()?).send().await?, 300.into());
    /// # bank.stop().await
    /// # }
    /// ```
    pub async fn prepare(&mut self, payment: Payment) -> Result<Token, Error> {
        self.admit(&payment.0).await?;
        let mut outbox = Outbox::new(false);
        self.customer.prepare(now(), self.target, payment.0, entropy(), &mut outbox);
        self.finish(outbox).await?;
        Ok(self.token())
    }

    /// Sends the [prepared](Self::prepare) payment, and returns the balance after it. A copy of the
    /// token may have sent it too, so a time-out is always [`Error::OutcomeUnknown`].
    pub async fn send(&mut self) -> Result<Money, Error> {
        self.settle().await?.ok_or_else(|| Error::invalid("no payment is prepared"))
    }

    async fn perform(&mut self, operation: Operation) -> Result<Answer, Error> {
        self.admit(&operation).await?;
        let mut outbox = Outbox::new(false);
        self.customer.begin(now(), self.target, vec![operation], &mut outbox);
        self.complete(outbox).await
    }

    /// Fails unless the session may begin this operation now.
    pub(super) async fn admit(&mut self, operation: &Operation) -> Result<(), Error> {
        operation.validate().map_err(Error::invalid)?;
        if let Target::Branch(branch) = self.target
            && !self.branches.contains(&branch)
        {
            return Err(Error::invalid(format!("the bank has no branch {branch}")));
        }
        self.customer.abandon();
        let pacing = *self.customer.pacing();
        match self.customer.pending_branch() {
            Some(branch) if operation.is_write() || !self.client.is_down(branch, pacing).await => {
                Err(Error::unsettled(branch))
            }
            _ => Ok(()),
        }
    }

    async fn finish(&mut self, mut outbox: Outbox) -> Result<Vec<Done>, Error> {
        match self.client.complete(&mut self.customer, &mut outbox, |_| {}).await {
            (done, None) => Ok(done),
            (_, Some(failure)) => {
                Err(Error::from_failure(failure, self.customer.has_write_at_risk()))
            }
        }
    }

    async fn complete(&mut self, outbox: Outbox) -> Result<Answer, Error> {
        let done = self.finish(outbox).await?.pop().expect("a job that did not fail has an answer");
        match done.answer.refusal {
            Some(reason) => Err(Error::refused(&done, reason)),
            None => Ok(done.answer),
        }
    }
}

impl fmt::Debug for Session {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Session")
            .field("target", &self.target)
            .field("token", &self.token())
            .finish_non_exhaustive()
    }
}
