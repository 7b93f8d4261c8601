//! Every payment of a bank, in order.

use std::fmt;
use std::time::SystemTime;

use super::{Bank, Error};
use crate::bank::{BranchId, Money, Operation, Pacing, Target, Time, time_of_day};
use crate::causal::WriteId;
use crate::grpc::Client;
use crate::wire;

/// Gives each payment of a bank once, and none before its causes. See [`Bank::feed`].
pub struct Feed {
    client: Client,
    pacing: Pacing,
    target: Target,
    last_branch: BranchId,
    cursor: String,
    /// How many writes come before its first page, once that has come.
    pub(crate) earlier: Option<u64>,
    is_at_end: bool,
}

/// A payment in a [`Feed`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Paid {
    /// It is the same at every branch. Its origin is the branch that took the payment.
    pub write: WriteId,
    /// When that branch took it, by its own clock.
    pub time: Option<SystemTime>,
    /// Its id, if it has one.
    pub id: Option<String>,
    /// Private certificates have ids of their own. If the id is such a one's, this is a number that
    /// stands for the certificate's accounts.
    pub holder: Option<u64>,
    /// One or more. A private certificate gets only those that touch its own accounts.
    pub legs: Vec<Leg>,
    /// Give it to [`Bank::feed`] to go on after this payment, at any branch and in any process.
    pub cursor: String,
}

/// One movement of money.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Leg {
    /// The account that the money left. A deposit has none.
    pub from: Option<String>,
    /// The account that it entered. A withdrawal has none.
    pub to: Option<String>,
    /// How much.
    pub money: Money,
    /// The words that the customer gave it.
    pub reference: Option<String>,
}

impl Bank {
    /// The payments after this cursor. With an empty one they begin as far back as the first branch
    /// that answers has every payment. The branches need data directories.
    ///
    /// ```
    /// # use session_bank::*;
    /// # #[tokio::main(flavor = "current_thread")]
    /// # async fn main() -> Result<(), Error> {
    /// # let directory = tempfile::tempdir().unwrap();
    /// let bank = Bank::builder().branches(1).data_dir(directory.path()).start().await?;
    /// let mut session = bank.session(Guarantees::ALL);
    /// session.deposit("ann", 5).await?;
    /// let first = bank.feed("").read().await?.remove(0);
    /// session.withdraw("ann", 2).await?;
    /// let later = bank.feed(&first.cursor).read().await?;
    /// assert_eq!((later.len(), later[0].legs[0].money), (1, 2.into()));
    /// # bank.stop().await
    /// # }
    /// ```
    pub fn feed(&self, cursor: &str) -> Feed {
        Feed::new(self.client.clone(), self.pacing, cursor)
    }
}

impl Feed {
    pub(crate) fn new(client: Client, pacing: Pacing, cursor: &str) -> Self {
        let (target, last_branch, cursor) = (Target::Any, BranchId(0), cursor.into());
        Self { client, pacing, target, last_branch, cursor, earlier: None, is_at_end: false }
    }

    /// Reads at this branch from now on. A new feed uses [`Target::Any`].
    pub fn visit(&mut self, target: impl Into<Target>) -> &mut Self {
        self.target = target.into();
        self
    }

    /// The next payments. If there are none for now, pause and call it again.
    ///
    /// The error is [`Error::SessionLost`] if no branch keeps the payment that comes next. After an
    /// error, or if you drop the future, the next call passes over no payment.
    pub async fn read(&mut self) -> Result<Vec<Paid>, Error> {
        loop {
            let place = (self.target, &mut self.last_branch);
            let page = self.client.feed(place, &self.cursor, self.pacing).await;
            let page = page.map_err(|failure| Error::from_failure(failure, false))?;
            let mut payments = Vec::new();
            for payment in page.payments {
                let legs = wire::read_legs(&payment).map_err(Error::invalid_from)?;
                payments.push(Paid {
                    write: payment.write.unwrap_or_default().into(),
                    time: time_of_day(Time(payment.time_us)),
                    legs: legs.iter().map(Leg::of).collect(),
                    id: Some(payment.payment_id).filter(|id| !id.is_empty()),
                    holder: Some(payment.holder).filter(|holder| *holder != 0),
                    cursor: payment.cursor,
                });
            }
            self.earlier.get_or_insert_with(|| wire::read_vector(&page.before).count());
            (self.cursor, self.is_at_end) = (page.cursor, page.is_last);
            if page.is_last || !payments.is_empty() {
                return Ok(payments);
            }
        }
    }

    /// Whether the last [`read`](Self::read) gave the last that its branch had.
    pub fn is_at_end(&self) -> bool {
        self.is_at_end
    }

    /// The cursor after all that has been read.
    pub fn cursor(&self) -> &str {
        &self.cursor
    }
}

impl Leg {
    fn of(leg: &Operation) -> Self {
        let [from, to] = [leg.debit(), leg.credit()].map(|side| Some(side?.0.to_string()));
        Self { from, to, money: leg.money(), reference: leg.reference().map(ToString::to_string) }
    }
}

impl fmt::Debug for Feed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Feed").field("cursor", &self.cursor).finish_non_exhaustive()
    }
}
