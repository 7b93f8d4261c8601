//! The records of a commit.

use prost::Message;

use super::fields::Fields;
use super::proto::record::Kind;
use super::values::{
    Writes, decode_decision, decode_promise, decode_stages, each, encode_decision, encode_promise,
    encode_stages, field,
};
use super::{Unreadable, proto};
use crate::bank::journal::Commit;
use crate::bank::state::{Change, Entry, Place, Posting, Postings, Remembered};
use crate::bank::{BranchId, Money, Record, Text, Time};
use crate::causal::{Write, WriteId};

/// The fields of `Commit`.
const RECORDS: u8 = 1;
const GAPS: u8 = 30;
/// The kinds of `Record` that are written as [`Fields`].
const WRITE: u8 = 1;
const OUTCOME: u8 = 2;
const GRANTED: u8 = 3;
const RECEIVED: u8 = 4;

/// Encodes records as `Commit` messages of about `bytes` each. With each comes the place of its
/// last write, or 0 if it has none. Writes that are filled in are left to [`encode_writes`].
pub(crate) fn encode_commit(
    records: &[Record],
    bytes: usize,
) -> impl Iterator<Item = (Place, Vec<u8>)> {
    let mut records = records.iter().filter(|it| !matches!(it, Record::Filled(_))).peekable();
    std::iter::from_fn(move || {
        records.peek()?;
        let room = bytes.min(64 * records.size_hint().1.unwrap_or(0));
        let (mut commit, mut context) = (Fields(Vec::with_capacity(room)), Context::default());
        while commit.0.len() < bytes
            && let Some(record) = records.next()
        {
            if let Record::Gaps(gaps) = record {
                commit.message(GAPS, &proto::Gaps::from(gaps));
                break;
            }
            context.encode(record, &mut commit);
        }
        Some((context.place, commit.0))
    })
}

/// One `Commit` message with only these writes.
pub(crate) fn encode_writes(writes: &[(Write<Change>, Entry)]) -> Vec<u8> {
    let (mut commit, mut context) = (Fields::default(), Context::default());
    for (write, entry) in writes {
        push(WRITE, &mut commit, |to| context.encode_write(write, entry, to));
    }
    commit.0
}

fn push(kind: u8, commit: &mut Fields, fill: impl FnOnce(&mut Fields)) {
    commit.nested(RECORDS, |record| record.nested(kind, fill));
}

pub(crate) fn decode_commit(bytes: &[u8]) -> Result<Vec<Record>, Unreadable> {
    let mut context = Context::default();
    let proto::Commit { records, gaps } = Message::decode(bytes)?;
    (records.into_iter())
        .map(|record| {
            context.decode(record.kind.ok_or(Unreadable::Has("an unknown kind of record"))?)
        })
        .chain(gaps.map(|gaps| Ok(Record::Gaps(gaps.into()))))
        .collect()
}

/// What the earlier records of a commit imply for the next.
#[derive(Default)]
struct Context {
    writes: Writes,
    /// Of the last write.
    place: Place,
    applied: Time,
    next_former: Option<WriteId>,
    next_ticket: Option<proto::Ticket>,
}

impl Context {
    fn encode(&mut self, record: &Record, commit: &mut Fields) {
        let kind = match record {
            // These are no `Record` messages.
            Record::Filled(_) | Record::Gaps(_) => return,
            Record::Write(write, entry) => {
                return push(WRITE, commit, |to| self.encode_write(write, entry, to));
            }
            Record::Outcomes(all) => {
                let one = |it| push(OUTCOME, commit, |to| self.encode_outcome(it, to));
                return all.iter().for_each(one);
            }
            Record::Granted { account, peer, total } => {
                return push(GRANTED, commit, |to| encode_total(account, *peer, *total, to));
            }
            Record::Received { account, peer, total } => {
                return push(RECEIVED, commit, |to| encode_total(account, *peer, *total, to));
            }
            Record::Promised(claim, keys) => Kind::Promised(encode_promise(*claim, keys)),
            Record::Released(claims) => {
                Kind::Released(proto::Claims { claims: each(claims.iter().copied()) })
            }
            Record::MergeBegun(contents) => Kind::MergeBegun(contents.as_ref().into()),
            Record::MergePage(page) => Kind::MergePage(page.into()),
            Record::MergeEnded => Kind::MergeEnded(proto::Nothing {}),
            Record::MergeAbandoned => Kind::MergeAbandoned(proto::Nothing {}),
            Record::ClusterId(id) => Kind::ClusterId(*id),
            Record::Life(origin) => Kind::Life((*origin).into()),
            Record::Replaced(lives) => {
                Kind::Replaced(proto::Origins { origins: each(lives.iter().copied()) })
            }
            Record::Stages(stages) => Kind::Stages(encode_stages(stages)),
            Record::Inherited(shares) => Kind::Inherited(proto::Shares { shares: each(shares) }),
            Record::Recovered(shares) => Kind::Recovered(proto::Shares { shares: each(shares) }),
        };
        commit.message(RECORDS, &proto::Record { kind: Some(kind) });
    }

    fn decode(&mut self, kind: Kind) -> Result<Record, Unreadable> {
        Ok(match kind {
            Kind::Write(write) => self.decode_write(write)?,
            Kind::Outcome(outcome) => Record::Outcomes(vec![self.decode_outcome(outcome)?]),
            Kind::Promised(promise) => {
                let (claim, keys) = decode_promise(&promise);
                Record::Promised(claim, keys)
            }
            Kind::Released(list) => Record::Released(each(list.claims)),
            Kind::MergeBegun(contents) => Record::MergeBegun(Box::new(contents.into())),
            Kind::MergePage(page) => Record::MergePage(page.into()),
            Kind::MergeEnded(_) => Record::MergeEnded,
            Kind::MergeAbandoned(_) => Record::MergeAbandoned,
            Kind::ClusterId(id) => Record::ClusterId(id),
            Kind::Life(origin) => Record::Life(origin.into()),
            Kind::Replaced(lives) => Record::Replaced(each(lives.origins)),
            Kind::Stages(stages) => Record::Stages(decode_stages(stages)?),
            Kind::Granted(proto::Total { account, peer, money }) => Record::Granted {
                account: account.into(),
                peer: BranchId(peer),
                total: field(money),
            },
            Kind::Received(proto::Total { account, peer, money }) => Record::Received {
                account: account.into(),
                peer: BranchId(peer),
                total: field(money),
            },
            Kind::Inherited(list) => Record::Inherited(each(list.shares)),
            Kind::Recovered(list) => Record::Recovered(each(list.shares)),
        })
    }

    fn encode_write(&mut self, write: &Write<Change>, entry: &Entry, to: &mut Fields) {
        let Entry { place, applied, postings: Postings { debit, credit, ref netted }, former } =
            *entry;
        let back = |posting: Posting| match posting.previous {
            0 => 0,
            previous => place.saturating_sub(previous),
        };
        let implied = self.next_former.filter(|_| self.writes.is_continued_by(write));
        let [debited, credited] = [debit, credit].map(|it| proto::Money::from(it.balance));
        let place_gap = place.wrapping_sub(self.place).wrapping_sub(1) as i64;
        let applied_gap = applied.0.wrapping_sub(self.applied.0) as i64;
        self.writes.encode(write, to);
        to.uint64(12, back(debit));
        to.sint64(13, debited.low);
        to.uint64(14, back(credit));
        to.sint64(15, credited.low);
        to.sint64(16, debited.high);
        to.sint64(17, credited.high);
        to.sint64(18, place_gap);
        to.sint64(19, applied_gap);
        for posting in netted {
            to.nested(21, |to| {
                to.uint64(1, back(*posting));
                to.nested(2, |to| encode_money(posting.balance, to));
            });
        }
        if let Some(former) = former.filter(|_| former != implied) {
            to.message(30, &proto::WriteId::from(former));
        }
        (self.place, self.applied, self.next_former) = (place, applied, former.map(next_id));
    }

    fn decode_write(&mut self, stored: proto::Write) -> Result<Record, Unreadable> {
        let place = self.place.wrapping_add(1).wrapping_add(stored.place_gap as u64);
        let applied = Time(self.applied.0.wrapping_add(stored.applied_gap as u64));
        let posting = |back, low, high| Posting {
            balance: proto::Money { low, high }.into(),
            previous: if back == 0 { 0 } else { place.saturating_sub(back) },
        };
        let debit = posting(stored.debit_back, stored.debit_balance_low, stored.debit_balance_high);
        let credit =
            posting(stored.credit_back, stored.credit_balance_low, stored.credit_balance_high);
        let implied = self.next_former.filter(|_| stored.run.is_none());
        let former = stored.former.map(Into::into).or(implied);
        (self.place, self.applied, self.next_former) = (place, applied, former.map(next_id));
        let netted = stored.postings.iter().map(|proto::Posting { back, balance }| {
            let proto::Money { low, high } = balance.unwrap_or_default();
            posting(*back, low, high)
        });
        let postings = Postings { debit, credit, netted: netted.collect() };
        Ok(Record::Write(self.writes.decode(stored)?, Entry { place, applied, postings, former }))
    }

    fn encode_outcome(&mut self, outcome: &Remembered, to: &mut Fields) {
        let Remembered { session, floor, counter, fingerprint, decision } = *outcome;
        let ticket = proto::Ticket { session: Some(session.into()), floor, counter };
        if self.next_ticket.replace(after(ticket)) != Some(ticket) {
            to.message(1, &ticket);
        }
        to.fixed32(2, fingerprint);
        to.sint64(3, encode_decision(decision));
    }

    fn decode_outcome(&mut self, outcome: proto::Outcome) -> Result<Remembered, Unreadable> {
        let ticket = outcome
            .ticket
            .or(self.next_ticket)
            .ok_or(Unreadable::Has("an outcome without a ticket"))?;
        self.next_ticket = Some(after(ticket));
        Ok(Remembered {
            session: field(ticket.session),
            floor: ticket.floor,
            counter: ticket.counter,
            fingerprint: outcome.fingerprint,
            decision: decode_decision(outcome.decision)?,
        })
    }
}

fn encode_total(account: &Text, peer: BranchId, total: Money, to: &mut Fields) {
    to.string(1, account);
    to.uint64(2, peer.0.into());
    to.nested(3, |to| encode_money(total, to));
}

fn encode_money(money: Money, to: &mut Fields) {
    let proto::Money { low, high } = money.into();
    to.sint64(1, low);
    to.sint64(2, high);
}

fn next_id(write: WriteId) -> WriteId {
    WriteId { sequence: write.sequence.wrapping_add(1), ..write }
}

fn after(ticket: proto::Ticket) -> proto::Ticket {
    proto::Ticket { counter: ticket.counter.wrapping_add(1), ..ticket }
}

/// Only the writes of a commit.
pub(crate) fn decode_writes(commit: &[u8]) -> Result<Commit, Unreadable> {
    let write =
        |record| if let Record::Write(write, entry) = record { Some((write, entry)) } else { None };
    Ok(decode_commit(commit)?.into_iter().filter_map(write).collect())
}

/// The same from the last gap before this place up to the first after it. A merge can lie in the
/// middle of a commit, and the writes that fill its gap lie elsewhere.
pub(crate) fn decode_writes_at(commit: &[u8], place: Place) -> Result<Commit, Unreadable> {
    let mut writes = decode_writes(commit)?;
    let runs = writes.chunk_by(|(_, one), (_, next)| one.place.wrapping_add(1) == next.place);
    let (mut start, mut end) = (0, 0);
    for run in runs {
        (start, end) = (end, end + run.len());
        if run.iter().any(|(_, entry)| entry.place >= place) {
            break;
        }
    }
    writes.truncate(end);
    writes.drain(..start);
    Ok(writes)
}
