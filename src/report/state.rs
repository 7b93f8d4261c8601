//! What each branch holds at each moment, as far as its events tell.

use std::collections::BTreeMap;

use serde::Serialize;

use super::text::shorten;
use super::timeline::{Lane, Timeline};
use crate::bank::roster::Stage;
use crate::bank::{
    BranchId, Escaped, Event, FaultKind, Money, Operation, Outcome, SHARED, SetView, Text,
};
use crate::causal::{Origin, WriteId};

/// The most balances and details that are shown of one branch.
pub(super) const FACTS: usize = 6;

/// The characters that are shown of a name, a value, and a set.
const NAME: usize = 40;
const SET: usize = 160;

/// A branch as the page shows it, from `moment` until its next view.
#[derive(Serialize)]
pub(super) struct BranchView {
    moment: usize,
    branch: BranchId,
    status: String,
    set: String,
    facts: Vec<String>,
}

#[derive(Default)]
pub(super) struct States {
    pub snapshots: Vec<BranchView>,
    /// For the moment of each `set`: the detail's value after it, which may be an earlier arrival's.
    pub winners: BTreeMap<usize, Text>,
}

/// An account's balance, or one of its details.
type Subject = (Text, Option<Text>);

#[derive(Default)]
struct Holdings {
    down: bool,
    has_left: bool,
    set: Option<SetView>,
    waiting: Vec<WriteId>,
    balances: BTreeMap<Text, Money>,
    /// With the rank of the write, since the last writer wins.
    details: BTreeMap<(Text, Text), ((u64, Origin), Text)>,
    /// What has changed, the latest last.
    changed: Vec<Subject>,
    /// The branch has writes that no event describes, from its disk or a peer's state.
    partial: bool,
}

impl States {
    pub fn replay(timeline: &Timeline<'_>) -> Self {
        let mut states = Self::default();
        let mut branches = BTreeMap::<BranchId, Holdings>::new();
        let mut crashes = Vec::new();
        for (moment, entry) in timeline.entries.iter().enumerate() {
            for (_, branch) in crashes.extract_if(.., |(from, _)| *from <= entry.at) {
                let holdings = branches.entry(branch).or_default();
                holdings.down = true;
                states.snapshots.push(holdings.snapshot(moment, branch));
            }
            if let Event::Fault { kind: FaultKind::Crash | FaultKind::Wipe, groups, from, .. } =
                entry.event
            {
                let shown = |branch: &&BranchId| timeline.lanes.contains(&Lane::Branch(**branch));
                crashes.extend(groups.iter().flatten().filter(shown).map(|down| (*from, *down)));
            }
            if let Some(Lane::Branch(branch)) = entry.lane {
                let holdings = branches.entry(branch).or_default();
                states.winners.extend(holdings.follow(entry.event).map(|value| (moment, value)));
                states.snapshots.push(holdings.snapshot(moment, branch));
            }
        }
        states
    }
}

impl Holdings {
    /// Takes in one of the branch's events. After a `set`, gives the value that the detail has.
    fn follow(&mut self, event: &Event) -> Option<Text> {
        match event {
            Event::Started { applied, set, balance, .. }
            | Event::Merged { applied, set, balance, .. } => {
                let mut waiting = std::mem::take(&mut self.waiting);
                let lives_on = matches!(event, Event::Merged { .. });
                waiting.retain(|write| lives_on && !applied.contains(*write));
                // A restart with the same writes has the same state.
                if self.set.as_ref() != Some(set) {
                    let (set, partial) = (Some(set.clone()), !applied.is_empty());
                    *self = Self { set, partial, ..Self::default() };
                }
                (self.waiting, self.down) = (waiting, false);
                self.put_balance(&SHARED, *balance);
            }
            Event::Served { operation, set, outcome, .. } => {
                self.set = Some(set.clone());
                let Outcome::Answered(answer) = outcome else { return None };
                if let Some(write) = answer.write.filter(|_| !answer.repeated) {
                    self.set = Some(set.after(write));
                    let rank = (size(set).saturating_add(1), write.origin);
                    return self.write(operation, rank, answer.balance);
                }
                self.put_balance(operation.account(), answer.balance);
            }
            Event::Applied { write, number, operation, set, balance, .. } => {
                self.set = Some(set.clone());
                self.waiting.retain(|waiting| waiting != write);
                return self.write(operation, (*number, write.origin), *balance);
            }
            Event::Rose { stage, .. } => self.has_left = *stage == Stage::Left,
            Event::HeldBack { write, .. } => self.waiting.push(*write),
            Event::Final { accounts, .. } => {
                for (name, account) in accounts {
                    self.put_balance(name, account.balance);
                    for (key, value) in &account.details {
                        self.put_detail(name, key, (u64::MAX, Origin::default()), value);
                    }
                }
            }
            _ => {}
        }
        None
    }

    fn write(&mut self, operation: &Operation, rank: (u64, Origin), after: Money) -> Option<Text> {
        self.put_balance(operation.account(), after);
        match operation {
            Operation::Transfer { .. } | Operation::Payment { .. } => {
                let unopened = (!self.partial).then_some(Money::ZERO);
                for (other, change) in operation.changes().filter(|it| it.0 != operation.account())
                {
                    if let Some(before) = self.balances.get(other).copied().or(unopened) {
                        self.put_balance(other, before + change);
                    }
                }
                None
            }
            Operation::Set { account, key, value } => {
                // Among writes that no event describes, there may be one that beats this.
                let size = self.set.as_ref().map_or(0, size);
                let known = self.details.contains_key(&(account.clone(), key.clone()));
                (!self.partial || known || rank.0 >= size)
                    .then(|| self.put_detail(account, key, rank, value))
            }
            _ => None,
        }
    }

    fn put_balance(&mut self, account: &Text, balance: Money) {
        if self.balances.insert(account.clone(), balance) != Some(balance) {
            self.touch((account.clone(), None));
        }
    }

    fn put_detail(&mut self, account: &Text, key: &Text, rank: (u64, Origin), new: &Text) -> Text {
        self.touch((account.clone(), Some(key.clone())));
        let detail = self.details.entry((account.clone(), key.clone()));
        let detail = detail.or_insert((rank, new.clone()));
        if detail.0 < rank {
            *detail = (rank, new.clone());
        }
        detail.1.clone()
    }

    fn touch(&mut self, subject: Subject) {
        self.changed.retain(|other| *other != subject);
        self.changed.push(subject);
    }

    fn snapshot(&self, moment: usize, branch: BranchId) -> BranchView {
        let show = |text: &Text| shorten(&Escaped(text).to_string(), NAME);
        let mut latest: Vec<_> = self.changed.iter().rev().take(FACTS).collect();
        latest.sort();
        let facts = latest.into_iter().filter_map(|(account, key)| {
            let owner = if *account == SHARED { String::new() } else { show(account) + ": " };
            Some(match key {
                None => format!("{owner}{}", self.balances.get(account)?),
                Some(key) => {
                    let (_, value) = self.details.get(&(account.clone(), key.clone()))?;
                    format!("{owner}{} = {}", show(key), show(value))
                }
            })
        });
        let more = (self.changed.len() > FACTS).then(|| "and more".into());
        let status = match self.waiting.len() {
            _ if self.has_left => "has left".into(),
            _ if self.down => "down".into(),
            0 => String::new(),
            waiting => format!("holds back {waiting}"),
        };
        let set = self.set.as_ref().map_or("?".into(), |set| shorten(&set.to_string(), SET));
        BranchView { moment, branch, status, set, facts: facts.chain(more).collect() }
    }
}

/// How many writes a set holds.
pub(super) fn size(set: &SetView) -> u64 {
    match set {
        SetView::Chain(last) => *last,
        SetView::Vector(set) => set.count(),
    }
}
