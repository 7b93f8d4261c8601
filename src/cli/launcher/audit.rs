//! `launcher audit`: do the balances of one moment add up, and does the journal explain them?

use std::collections::BTreeMap;
use std::path::PathBuf;

use clap::Args;

use crate::api::{Feed, Paid};
use crate::bank::{Backup, Escaped, Money, SHARED, Text, count, name_branches};
use crate::causal::{Origin, VersionVector};
use crate::cli::options::Network;
use crate::cli::{Exit, block_on, print, read_scenario};
use crate::grpc::{Client, Holder};

/// How many accounts are named for each kind of fault.
const NAMED: usize = 10;

#[derive(Args)]
#[command(after_help = "Exits with 1 if the books are wrong, and with 3 if they cannot be read.")]
pub(super) struct Arguments {
    /// The bank's input file
    #[arg(env = "SESSION_BANK_FILE")]
    file: PathBuf,
    #[command(flatten)]
    network: Network,
}

/// What the journal's payments add up to.
#[derive(Default)]
struct Books {
    /// The writes that come before the journal.
    earlier: VersionVector,
    changes: BTreeMap<Text, Money>,
    payments: u64,
    paid_in: Money,
    paid_out: Money,
}

pub(super) fn run(arguments: &Arguments) -> Result<(), Exit> {
    let scenario = read_scenario(&arguments.file)?;
    let pacing = scenario.settings.rules().customers(&scenario).pacing;
    let client = Client { routes: arguments.network.routes(&scenario, Holder::Customer)? };
    let (cut, books) = block_on(async {
        let cut = client.cut().await.map_err(Exit::Failed)?;
        let books = Books::read(&cut, Feed::new(client, pacing, "")).await?;
        Ok((cut, books))
    })?;
    print(books.describe(&cut))?;
    let faults = books.faults(&cut);
    if faults.is_empty() {
        return print("No balance is negative, and the journal's payments add up to each.");
    }
    faults.iter().try_for_each(|fault| print(format_args!("WRONG: {fault}")))?;
    Err(Exit::Mismatch)
}

impl Books {
    /// Each write of the cut is at one of its sources, so reading on at each in turn gives them all.
    async fn read(cut: &Backup, mut feed: Feed) -> Result<Self, Exit> {
        let mut books = Self::default();
        for source in &cut.sources {
            feed.visit(*source);
            loop {
                let page = feed.read().await.map_err(|error| Exit::Failed(error.to_string()))?;
                let (earlier, reached) = feed.span.clone().unwrap_or_default();
                books.earlier = earlier;
                let in_cut = page.iter().filter(|paid| cut.contents.applied.contains(paid.write));
                in_cut.for_each(|paid| books.add(paid));
                if reached.covers(&cut.contents.applied) {
                    return Ok(books);
                } else if feed.is_at_end() {
                    break;
                }
            }
        }
        Err(Exit::Failed("a branch lost writes during the audit: run it again".into()))
    }

    /// A ledger keeps one total for each origin, so only an origin's whole past can be compared.
    fn lacks_part_of(&self, origin: Origin) -> bool {
        self.earlier.get(origin) > 0
    }

    fn add(&mut self, paid: &Paid) {
        if self.lacks_part_of(paid.write.origin) {
            return;
        }
        self.payments += 1;
        for leg in &paid.legs {
            let sides = [
                (&leg.from, -leg.money, &mut self.paid_in),
                (&leg.to, leg.money, &mut self.paid_out),
            ];
            for (account, change, outside) in sides {
                match account {
                    Some(account) => *self.changes.entry(account.into()).or_default() += change,
                    None => *outside += leg.money,
                }
            }
        }
    }

    fn describe(&self, cut: &Backup) -> String {
        let Self { paid_in, paid_out, .. } = *self;
        let (opening, applied) = (cut.config.opening, &cut.contents.applied);
        let mut text = format!(
            "The cut has {}, from {}.\nIts balances add up to {}.\n\
             The opening balance was {opening}, and {} paid in {paid_in} and paid out {paid_out}.",
            count(applied.count(), "write"),
            name_branches(cut.sources.iter().copied()),
            cut.ledger.all_money(),
            count(self.payments, "payment"),
        );
        let unchecked = applied.iter().filter(|last| self.lacks_part_of(last.origin));
        let (writes, money) = unchecked.fold((0, Money::ZERO), |(writes, money), last| {
            (writes + last.sequence, money + cut.ledger.paid_in_by(last.origin))
        });
        if writes > 0 {
            text += &format!(
                "\nNot checked: {money} is brought forward from {}, some of which the journal lacks.",
                count(writes, "write")
            );
        }
        if !cut.missing().is_empty() {
            text += &format!("\nNot checked: what only {} had.", name_branches(cut.missing()));
        }
        text
    }

    fn faults(&self, cut: &Backup) -> Vec<String> {
        let balances = cut.ledger.balances_without(Text::default(), |_| false);
        let negative = balances.filter(|(_, balance)| *balance < Money::ZERO);
        let negative = negative.map(|(name, it)| format!("\"{}\" has {it}", Escaped(name)));

        let mut unexplained = self.changes.clone();
        *unexplained.entry(SHARED).or_default() += cut.config.opening;
        for (name, balance) in
            cut.ledger.balances_without(Text::default(), |it| self.lacks_part_of(it))
        {
            *unexplained.entry(name.clone()).or_default() += -balance;
        }
        let unexplained =
            unexplained.iter().filter(|(_, it)| **it != Money::ZERO).map(|(name, it)| {
                let (how, money) = if *it < Money::ZERO { ("more", -*it) } else { ("less", *it) };
                format!("\"{}\" has {money} {how} than its payments add up to", Escaped(name))
            });
        [first_few(negative), first_few(unexplained)].concat()
    }
}

fn first_few(mut faults: impl Iterator<Item = String>) -> Vec<String> {
    let mut named: Vec<_> = faults.by_ref().take(NAMED).collect();
    let more = faults.count() as u64;
    named.extend((more > 0).then(|| format!("and so for {}", count(more, "more account"))));
    named
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bank::Operation;
    use crate::bank::state::Ledger;
    use crate::causal::Rank;
    use crate::{Bank, BranchId, Guarantees};

    #[tokio::test]
    async fn money_that_no_payment_explains_is_found() {
        let directory = tempfile::tempdir().unwrap();
        let bank = Bank::builder().opening_balance(9).data_dir(directory.path());
        let bank = bank.start().await.unwrap();
        let mut session = bank.session(Guarantees::NONE);
        session.visit(BranchId(1)).deposit("ann", 5).await.unwrap();
        session.visit(BranchId(2)).transfer("shared", "bob", 2).await.unwrap();
        let mut cut = bank.client.cut().await.unwrap();
        let Ok(books) = Books::read(&cut, bank.feed("")).await else { panic!("it has no feed") };
        assert_eq!(books.faults(&cut), [""; 0]);

        let rank = Rank { number: 1, origin: cut.contents.applied.iter().next().unwrap().origin };
        let stray = Operation::Withdraw { account: "ann".into(), money: 6.into(), reference: None };
        cut.ledger.apply(&stray, rank, 0);
        let faults = ["\"ann\" has -1", "\"ann\" has 6 less than its payments add up to"];
        assert_eq!(books.faults(&cut), faults);
        cut.ledger = Ledger::new(9.into());
        assert_eq!(books.faults(&cut).len(), 3);
        bank.stop().await.unwrap();
    }
}
