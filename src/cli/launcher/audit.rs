//! `launcher audit`: do the balances of one moment add up, does the journal explain them, and do
//! they cover the rights?

use std::collections::BTreeMap;
use std::path::PathBuf;

use clap::Args;

use crate::bank::{
    Backup, Escaped, Money, Operation, SHARED, Text, Withdrawals, count, name_branches,
};
use crate::causal::{Origin, VersionVector};
use crate::cli::options::Network;
use crate::cli::{Exit, block_on, print, read_scenario};
use crate::grpc::{Client, Holder, Past};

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
struct Books {
    /// The writes that come before the journal.
    earlier: VersionVector,
    /// Of each origin that has none of those. A ledger keeps one total for each origin, so only an
    /// origin's whole past can be compared.
    origins: BTreeMap<Origin, Sums>,
}

#[derive(Default)]
struct Sums {
    changes: BTreeMap<Text, Money>,
    payments: u64,
    paid_in: Money,
    paid_out: Money,
}

pub(super) fn run(arguments: &Arguments) -> Result<(), Exit> {
    let scenario = read_scenario(&arguments.file)?;
    let client = Client { routes: arguments.network.routes(&scenario, Holder::Customer)? };
    let (cut, books) = block_on(async {
        let (cut, past) = client.cut().await.map_err(Exit::Failed)?;
        let books = Books::read(past).await?;
        Ok((cut, books))
    })?;
    print(books.describe(&cut))?;
    let faults = books.faults(&cut);
    if faults.is_empty() {
        print("No balance is negative, and the journal's payments add up to each.")?;
        return match excess_rights(&cut) {
            Some(_) => print("No account's rights exceed its balance."),
            None => Ok(()),
        };
    }
    faults.iter().try_for_each(|fault| print(format_args!("WRONG: {fault}")))?;
    Err(Exit::Mismatch)
}

impl Sums {
    fn add(&mut self, operation: &Operation) {
        self.payments += u64::from(operation.changes().next().is_some());
        for (account, change) in operation.changes() {
            *self.changes.entry(account.clone()).or_default() += change;
        }
        for leg in operation.legs() {
            match (leg.debit(), leg.credit()) {
                (None, Some((_, money))) => self.paid_in += money,
                (Some((_, money)), None) => self.paid_out += money,
                _ => {}
            }
        }
    }
}

impl Books {
    async fn read(mut past: Past) -> Result<Self, Exit> {
        let mut origins = BTreeMap::<_, Sums>::new();
        while let Some(writes) = past.earlier().await {
            for (write, _) in writes {
                origins.entry(write.id.origin).or_default().add(&write.payload.operation);
            }
        }
        if let Some(why) = past.troubles() {
            return Err(Exit::Failed(format!("the journal could not be read:{why}")));
        }
        origins.retain(|origin, _| past.lacking().get(*origin) == 0);
        Ok(Self { earlier: past.lacking().clone(), origins })
    }

    fn lacks_part_of(&self, origin: Origin) -> bool {
        self.earlier.get(origin) > 0
    }

    fn describe(&self, cut: &Backup) -> String {
        let paid_in: Money = self.origins.values().map(|sums| sums.paid_in).sum();
        let paid_out: Money = self.origins.values().map(|sums| sums.paid_out).sum();
        let (opening, applied) = (cut.config.opening, &cut.contents.applied);
        let mut text = format!(
            "The cut has {}, from {}.\nIts balances add up to {}.\n\
             The opening balance was {opening}, and {} paid in {paid_in} and paid out {paid_out}.",
            count(applied.count(), "write"),
            name_branches(cut.sources.iter().copied()),
            cut.ledger.all_money(),
            count(self.origins.values().map(|sums| sums.payments).sum(), "payment"),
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
        if cut.config.withdrawals == Withdrawals::Escrow && cut.excess_rights().is_none() {
            text +=
                "\nNot checked: the rights, as a branch is missing, changing, or of version 0.1.1.";
        }
        text
    }

    fn faults(&self, cut: &Backup) -> Vec<String> {
        let balances = cut.ledger.balances_without(Text::default(), |_| false);
        let negative = balances.filter(|(_, balance)| *balance < Money::ZERO);
        let negative = negative.map(|(name, it)| format!("\"{}\" has {it}", Escaped(name)));

        let mut unexplained = BTreeMap::from([(SHARED, cut.config.opening)]);
        for (name, change) in self.origins.values().flat_map(|sums| &sums.changes) {
            *unexplained.entry(name.clone()).or_default() += *change;
        }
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
        let excess = excess_rights(cut).into_iter().flatten().map(|(name, rights)| {
            let balance = cut.ledger.balance(name);
            format!(
                "\"{}\" has {balance}, but the branches may spend {rights} of it",
                Escaped(name)
            )
        });
        [first_few(negative), first_few(unexplained), first_few(excess)].concat()
    }
}

fn excess_rights(cut: &Backup) -> Option<impl Iterator<Item = (&Text, Money)>> {
    cut.excess_rights().filter(|_| cut.config.withdrawals == Withdrawals::Escrow)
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
        let (mut cut, past) = bank.client.cut().await.unwrap();
        let Ok(books) = Books::read(past).await else { panic!("it has no journal") };
        assert_eq!(books.faults(&cut), [""; 0]);

        let rank = Rank { number: 1, origin: cut.contents.applied.iter().next().unwrap().origin };
        let stray = Operation::Withdraw { account: "ann".into(), money: 6.into(), reference: None };
        cut.ledger.apply(&stray, rank, 0);
        let faults = ["\"ann\" has -1", "\"ann\" has 6 less than its payments add up to"];
        assert_eq!(books.faults(&cut), faults);
        cut.ledger = Ledger::new(9.into());
        cut.holders.clear();
        assert_eq!(books.faults(&cut).len(), 3);
        bank.stop().await.unwrap();
    }
}
