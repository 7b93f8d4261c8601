//! A backup of a running bank, and the new bank that is founded from one.
//!
//! A branch's snapshot holds the causes of each of its writes, so no account in it is overdrawn.
//! Snapshots that were taken at different moments merge as the states of two branches do, so the
//! bank need not pause. That holds only while the bank keeps every write of theirs: the money of a
//! withdrawal that is lost with a disk can be paid out again, and a later snapshot may show that.
//!
//! In a restored bank, all of the backup's writes count as those of one life that ends with them,
//! and its journal is filled in under their new ids. So no old write id comes back, a session that
//! names one is told that it is lost, and a branch that later starts empty gets the accounts and
//! the journal as it would any writes that are trimmed from the log.

use std::collections::BTreeSet;

use super::gaps::Span;
use super::ledger::{Detail, Ledger, Page};
use super::merge::{Contents, Merge};
use super::pasts::Pasts;
use super::{Change, Entry, State};
use crate::bank::roster::Stage;
use crate::bank::{BankConfig, BranchId, Escaped, Money, SHARED, Sizes, Text, Withdrawals};
use crate::causal::{Log, Origin, Rank, VersionVector, Write, WriteId};

#[derive(Clone, Debug)]
pub(crate) struct Backup {
    /// Its branches are those that the bank had at the time.
    pub config: BankConfig,
    pub cluster_id: Option<u64>,
    /// The branches whose snapshots it holds.
    pub sources: BTreeSet<BranchId>,
    pub contents: Contents,
    pub ledger: Ledger,
    /// The rights and the rosters in those snapshots, oldest first. Only an audit fetches them.
    pub holders: Vec<State>,
}

impl Backup {
    /// A snapshot of one branch. It costs next to nothing.
    pub fn of(config: &BankConfig, state: &State) -> Self {
        let id = BranchId::from(state.origin());
        let peers = state.roster.peers().iter().copied();
        let serving = peers.filter(|peer| state.roster.stage(*peer) != Some(Stage::Joining));
        let branches = serving.chain([id]).collect();
        let mut holder = State::blank(config, state.origin());
        (holder.rights, holder.roster) = (state.rights.clone(), state.roster.clone());
        holder.recovered = state.recovered;
        Self {
            holders: vec![holder],
            config: BankConfig::new(branches, config.opening, config.withdrawals, config.id),
            cluster_id: state.cluster_id,
            sources: [id].into(),
            contents: state.contents(),
            ledger: state.ledger.clone(),
        }
    }

    /// The bank's branches whose own latest writes it may lack.
    pub fn missing(&self) -> Vec<BranchId> {
        self.config.branches.difference(&self.sources).copied().collect()
    }

    /// Says why a bank with these withdrawals can never have such balances.
    pub fn check(&self, withdrawals: Withdrawals) -> Result<(), String> {
        let mut balances = self.ledger.balances_without(Text::default(), |_| false);
        match balances.find(|(_, balance)| *balance < Money::ZERO) {
            Some((account, balance)) if withdrawals == Withdrawals::Escrow => Err(format!(
                "the account {} has a balance of {balance}, which escrow does not allow",
                Escaped(account)
            )),
            _ => Ok(()),
        }
    }

    /// Adds the writes of another snapshot, or says why the two cannot be of one bank.
    pub fn merge(&mut self, other: Self) -> Result<(), String> {
        self.check_same_past(&other)?;
        let ours = &mut self.contents;
        let mut merge = Merge::begin(other.contents, &ours.applied, &self.ledger);
        other.ledger.into_pages(Sizes::NORMAL.page).for_each(|page| merge.add_page(page));
        let theirs;
        (theirs, self.ledger) = merge.end();
        ours.pasts.merge(&ours.applied, &theirs.pasts, &theirs.applied);
        ours.has_concurrent |= theirs.has_concurrent
            || !(ours.applied.covers(&theirs.applied) || theirs.applied.covers(&ours.applied));
        ours.applied.merge(&theirs.applied);
        self.cluster_id = self.cluster_id.or(other.cluster_id);
        self.sources.extend(other.sources);
        self.holders.extend(other.holders);
        // One may have joined or left between the snapshots.
        self.config.branches.extend(other.config.branches);
        Ok(())
    }

    fn check_same_past(&self, other: &Self) -> Result<(), String> {
        let theirs = BankConfig { founders: self.config.founders.clone(), ..other.config.clone() };
        if self.config != theirs {
            return Err(theirs.differences("there", &self.config, "at the others"));
        }
        if self.cluster_id.zip(other.cluster_id).is_some_and(|(ours, theirs)| ours != theirs) {
            return Err("one of them belongs to another bank".into());
        }
        let (ours, theirs) = (&self.contents, &other.contents);
        for last in ours.applied.iter() {
            let sequence = last.sequence.min(theirs.applied.get(last.origin));
            let [our_start, their_start] =
                [ours, theirs].map(|side| side.pasts.start_of(WriteId { sequence, ..last }));
            if our_start.zip(their_start).is_some_and(|(ours, theirs)| ours != theirs) {
                return Err(format!("they know two pasts of branch {}", last.origin.replica));
            }
        }
        Ok(())
    }

    /// The first state of each branch of a new bank. `life` must be drawn at random.
    pub fn restore(&self, config: &BankConfig, life: u64) -> impl Iterator<Item = State> {
        let founding = self.founding(config, life);
        let ledger = self.ledger_as_one_write(config.opening, founding.origin);
        let applied: VersionVector = [founding].into_iter().collect();
        let mut pasts = Pasts::default();
        pasts.extend(WriteId { sequence: 1, ..founding }, life as u32);
        pasts.follow_all(founding);
        config.branches.iter().map(move |branch| {
            let origin = Origin::new(branch.0, life);
            let mut state = State::founding_with(config, origin, ledger.clone());
            state.log = Log::restore(origin, applied.clone(), applied.clone(), false);
            state.pasts = pasts.clone();
            state.gaps.last = founding.sequence;
            if !ledger.ids.is_empty() {
                // A stage tells every branch and directory that the last release is left behind.
                state.roster.merge(&[(founding.origin.into(), Stage::Member.into())].into());
            }
            state
        })
    }

    /// The last of the writes that a restored bank begins with. If the journal's writes cannot
    /// explain its balances, one more stands before them.
    fn founding(&self, config: &BankConfig, life: u64) -> WriteId {
        let first = config.branches.first().map_or(0, |branch| branch.0);
        let writes =
            self.contents.applied.count() + u64::from(config.opening != self.config.opening);
        WriteId { origin: Origin::new(first, life ^ 1), sequence: writes.max(1) }
    }

    /// All of its writes.
    pub fn span(&self) -> Span {
        Span { from: VersionVector::default(), to: self.contents.applied.clone() }
    }

    /// Turns a write of the journal into one of the bank that [`Self::restore`] founds.
    pub fn rename(
        &self,
        config: &BankConfig,
        life: u64,
        (write, entry): &mut (Write<Change>, Entry),
    ) {
        let (founding, start) = (self.founding(config, life), life as u32);
        entry.place += founding.sequence - self.contents.applied.count();
        entry.former.get_or_insert(write.id);
        write.id = WriteId { sequence: entry.place, ..founding };
        (write.number, write.after) = (entry.place, VersionVector::default());
        (write.payload.previous, write.payload.start) =
            (if entry.place > 1 { start } else { 0 }, start);
    }

    /// The same balances and details, as made by the first write of a bank that opens with `opening`.
    fn ledger_as_one_write(&self, opening: Money, origin: Origin) -> Ledger {
        let account = |(name, _): (Text, _)| {
            let before = if name == SHARED { opening } else { Money::ZERO };
            let total = self.ledger.balance(&name) - before;
            (name, vec![(origin, total)])
        };
        let detail = |detail| Detail { rank: Rank { number: 1, origin }, ..detail };
        let mut ledger = Ledger::new(opening);
        for page in self.ledger.clone().into_pages(Sizes::NORMAL.page) {
            ledger.restore(Page {
                accounts: page.accounts.into_iter().map(account).collect(),
                details: page.details.into_iter().map(detail).collect(),
                ids: page.ids,
                ..Page::default()
            });
        }
        ledger
    }
}
