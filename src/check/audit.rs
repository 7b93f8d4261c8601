//! Holds each balance, detail and refusal against the writes that it reflects.
//!
//! A history may lack some writes: it began on an old data directory, or a branch was killed
//! between a commit and its event. A balance that rests on them cannot be recomputed. But all
//! balances that rest on the same missing writes must be off by the same amount, so the first is
//! taken on trust, and the others are held against it.

use std::collections::{BTreeMap, HashMap};

use super::deciders::Deciders;
use super::ledger::Ledger;
use super::record::{Final, Record};
use super::story::{self, place, request};
use super::verdict::{About, Findings, Gap, ViolationKind};
use crate::bank::{Answer, BranchId, Money, Operation, Refusal, SHARED, Text};
use crate::causal::{VersionVector, WriteId};

pub(super) struct Audit<'a> {
    pub record: &'a Record,
    pub findings: Findings,
    pub deciders: Deciders<'a>,
    ledger: Ledger<'a>,
    opening: Option<Money>,
    /// What an account holds with only the given untold writes, going by the first balance seen.
    trusted: HashMap<(Text, VersionVector), Money>,
    /// The first negative balance of each account. Later ones are the same story.
    overdrafts: BTreeMap<Text, Overdraft>,
}

/// Where something was shown, and which writes the branch had then.
#[derive(Clone, Copy)]
pub(super) struct Scene<'a> {
    pub event: usize,
    pub branch: BranchId,
    pub set: &'a VersionVector,
}

struct Overdraft {
    event: usize,
    branch: BranchId,
    set: VersionVector,
    balance: Money,
}

impl<'a> Audit<'a> {
    pub fn new(record: &'a Record) -> Self {
        let mut findings = Findings::default();
        if record.openings.len() > 1 {
            let openings = story::list(record.openings.iter().map(Money::to_string));
            findings.note(format!("the history gives different opening balances: {openings}"));
        }
        Self {
            record,
            findings,
            deciders: Deciders::new(record),
            ledger: Ledger::new(record),
            opening: record.opening(),
            trusted: HashMap::new(),
            overdrafts: BTreeMap::new(),
        }
    }

    /// Whether the history tells every write of a set.
    pub fn is_told(&self, set: &VersionVector) -> bool {
        self.ledger.untold(set).is_empty()
    }

    /// The balance that a set leads to, if the history tells all that goes into it.
    fn recompute(&self, account: &str, set: &VersionVector) -> Option<Money> {
        let opening = if account == SHARED { self.opening? } else { Money::ZERO };
        self.is_told(set).then(|| opening + self.ledger.change(account, set))
    }

    /// Whether there is anything to hold a balance against, so that it is not taken on trust.
    pub fn can_check(&self, account: &Text, set: &VersionVector) -> bool {
        self.recompute(account, set).is_some()
            || self.trusted.contains_key(&(account.clone(), self.ledger.untold(set)))
    }

    /// Checks a balance, and returns the right one. `when` completes "branch 1 showed 400 ...".
    pub fn balance(
        &mut self,
        Scene { event, branch, set }: Scene,
        account: &str,
        shown: Money,
        when: impl FnOnce() -> String,
    ) -> Money {
        if shown < Money::ZERO
            && self.overdrafts.get(account).is_none_or(|first| event < first.event)
        {
            let overdraft = Overdraft { event, branch, set: set.clone(), balance: shown };
            self.overdrafts.insert(account.into(), overdraft);
        }
        let (right, source) = match self.recompute(account, set) {
            Some(right) => (right, "the writes that it had"),
            None => {
                self.findings.gap(Gap::Balance);
                let change = self.ledger.change(account, set);
                let base = self.trusted.entry((account.into(), self.ledger.untold(set)));
                (*base.or_insert(shown - change) + change, "another balance and the writes between")
            }
        };
        if shown != right {
            let (place, when) = (place("in", account), when());
            let story =
                format!("branch {branch} showed {shown}{place} {when}, but {source} make {right}");
            self.findings.violation(
                ViolationKind::WrongBalance,
                event,
                story,
                About::account(account),
            );
        }
        right
    }

    /// Checks a detail: of the writes to it, the last by (number, origin) wins.
    fn detail(
        &mut self,
        Scene { event, branch, set }: Scene,
        (account, key): (&str, &Text),
        shown: Option<&Text>,
        when: impl FnOnce() -> String,
    ) {
        let record = self.record;
        let writers = self.ledger.last_writers(account, key, set);
        let winner = writers.iter().max_by_key(|write| (write.number, write.id.origin));
        let unranked = writers.len() > 1 && writers.iter().any(|write| write.number.is_none());
        // An untold write could be a later one to this detail, unless the winner came after it.
        let untold = self.ledger.untold(set);
        let past = winner.and_then(|write| record.past(write));
        if unranked || !(untold.is_empty() || past.is_some_and(|past| past.covers(&untold))) {
            return self.findings.gap(Gap::Detail);
        }
        if shown != winner.and_then(|write| record.operations[write.operation].value()) {
            let truth = match winner {
                Some(write) => format!("the last writer is another: {}", record.tell(write)),
                None => "none of the writes that it had sets it".into(),
            };
            let (detail, shown, when) = (story::detail(account, key), story::value(shown), when());
            let story = format!("branch {branch} showed {detail} as {shown} {when}, but {truth}");
            self.findings.violation(
                ViolationKind::WrongDetail,
                event,
                story,
                About::account(account),
            );
        }
    }

    /// Checks all that an answer says. The scene's set includes a new write.
    pub fn answer(&mut self, scene: Scene, operation: &Operation, answer: &Answer) {
        let first = operation.legs().first();
        if answer.withheld
            && matches!(first, Some(Operation::Deposit { .. } | Operation::Lookup { .. }))
        {
            // Only the branch's own record of a deposit has the balance, and a lookup has none.
            return;
        }
        let when = || format!("in answer to {}", request(operation));
        let balance = self.balance(scene, operation.account(), answer.balance, when);
        if let Operation::Get { account, key } = operation {
            self.detail(scene, (account, key), answer.value.as_ref(), || "in an answer".into());
        }
        // A repeat tells an old decision with a new balance.
        if !answer.repeated
            && let Some(fault) = self.fault_in_decision(scene.set, operation, answer, balance)
        {
            let verb = if answer.refusal.is_some() { "refused" } else { "took" };
            let story = format!("branch {} {verb} {}, {fault}", scene.branch, request(operation));
            let about = About::account(operation.account());
            self.findings.violation(ViolationKind::WrongRefusal, scene.event, story, about);
        }
    }

    /// What is wrong with taking or refusing an operation, given its account's balance afterwards.
    fn fault_in_decision(
        &mut self,
        set: &VersionVector,
        operation: &Operation,
        answer: &Answer,
        balance: Money,
    ) -> Option<String> {
        if operation.has_legs() {
            return self.fault_in_payment(set, operation, answer);
        }
        let (money, debits) = (operation.money(), operation.debit().is_some());
        let credited = operation.credit().map(|(to, _)| {
            if to == operation.account() { Some(balance) } else { self.recompute(to, set) }
        });
        let though = |balance| Some(format!("though the balance was {balance}"));
        match (answer.refusal, credited) {
            (Some(_), _) if answer.write.is_some() => Some("and applied it all the same".into()),
            (Some(_), _) if !operation.is_write() => Some("which is not a write".into()),
            (None, _) if debits && balance < Money::ZERO => though(balance + money),
            (None, Some(Some(after))) if after > Money::MAX && money > Money::ZERO => {
                Some(format!("which led to {after}, more than a balance may be"))
            }
            // A cancelled write needs no cause. `replies` checks that it is never applied.
            (None | Some(Refusal::Cancelled), _) => None,
            (Some(Refusal::InsufficientFunds), _) if debits && balance < money => None,
            (Some(Refusal::InsufficientFunds), _) => though(balance),
            (Some(other), _) if debits && balance < money => {
                Some(format!("saying that {other}, though there was not enough money"))
            }
            (Some(Refusal::Overflow), Some(Some(before))) if before + money > Money::MAX => None,
            (Some(Refusal::Overflow), Some(Some(_)) | None) => {
                Some("though no balance would overflow".into())
            }
            (Some(_), _) => {
                self.findings.gap(Gap::Refusal);
                None
            }
        }
    }

    /// The same for a payment with legs, which each of its accounts can refuse.
    fn fault_in_payment(
        &mut self,
        set: &VersionVector,
        payment: &Operation,
        answer: &Answer,
    ) -> Option<String> {
        let (mut short, mut overflows) = (None, false);
        for (account, change) in payment.changes() {
            let Some(balance) = self.recompute(account, set) else {
                self.findings.gap(Gap::Refusal);
                return None;
            };
            let after = if answer.refusal.is_some() { balance + change } else { balance };
            short = short.or((change < Money::ZERO && after < Money::ZERO).then_some(account));
            overflows |= change > Money::ZERO && after > Money::MAX;
        }
        match (answer.refusal, short) {
            (Some(_), _) if answer.write.is_some() && payment.payment_id().is_none() => {
                Some("and applied it all the same".into())
            }
            (Some(Refusal::Cancelled), _) | (Some(Refusal::InsufficientFunds), Some(_)) => None,
            (Some(Refusal::InsufficientFunds), None) => {
                Some("though each account had the money".into())
            }
            (_, Some(account)) => {
                Some(format!("though there was too little{}", place("in", account)))
            }
            (None, None) => overflows.then(|| "though a balance overflowed".into()),
            (Some(Refusal::Overflow), None) => {
                (!overflows).then(|| "though no balance would overflow".into())
            }
            (Some(_), None) => {
                self.findings.gap(Gap::Refusal);
                None
            }
        }
    }

    /// Checks every account of a final state, and those that it leaves out as empty.
    pub fn last_state(&mut self, event: usize, branch: BranchId, state: &Final) {
        let scene = Scene { event, branch, set: &state.applied };
        let when = || "at its end".to_string();
        for (name, account) in &state.accounts {
            self.balance(scene, name, account.balance, when);
            for (key, value) in &account.details {
                self.detail(scene, (name, key), Some(value), when);
            }
        }
        if !state.accounts.contains_key(&SHARED) {
            self.balance(scene, &SHARED, Money::ZERO, when);
        }
        for name in self.ledger.accounts() {
            let listed = state.accounts.get(name);
            if listed.is_none() && name != SHARED {
                self.balance(scene, name, Money::ZERO, when);
            }
            for key in self.ledger.keys(name) {
                if listed.is_none_or(|account| !account.details.contains_key(key)) {
                    self.detail(scene, (name, key), None, when);
                }
            }
        }
    }

    pub fn finish(mut self) -> Findings {
        for (account, overdraft) in &self.overdrafts {
            let (story, writes) = self.tell_overdraft(account, overdraft);
            let about = About { writes, ..About::account(account) };
            self.findings.violation(ViolationKind::Overdraft, overdraft.event, story, about);
        }
        self.findings
    }

    /// A branch pays only what its own balance covers. So if a balance is negative, the last
    /// payment was made without knowing of some other: those are the double spend.
    fn tell_overdraft(&self, account: &str, overdraft: &Overdraft) -> (String, Vec<WriteId>) {
        let Overdraft { branch, set, balance, .. } = overdraft;
        let shown = format!("branch {branch} showed {balance}{}", place("in", account));
        let mut debits = self.ledger.last_debits(account, set);
        debits.sort_by_key(|write| (write.number, write.id));
        let Some(last) = debits.last().copied() else { return (shown, Vec::new()) };
        if let Some(past) = self.record.past(last) {
            debits.retain(|write| write.id == last.id || !past.contains(write.id));
        }
        let payments = story::list(debits.iter().map(|write| self.record.tell(write)));
        let story = match debits.len() {
            1 => format!("{payments}, and {shown}"),
            _ => format!("{payments}: a double spend, after which {shown}"),
        };
        (story, debits.iter().map(|write| write.id).collect())
    }
}
