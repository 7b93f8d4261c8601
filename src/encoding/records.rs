//! The records of a commit.

use prost::encoding::encode_varint;
use prost::{Message, length_delimiter_len};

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

/// The keys of `Commit.records`, `Record.write` and `Record.outcome`: a field's number, and that a
/// length follows.
const RECORDS_KEY: u8 = 1 << 3 | 2;
const WRITE_KEY: u8 = 1 << 3 | 2;
const OUTCOME_KEY: u8 = 2 << 3 | 2;

/// Encodes records as `Commit` messages of about `bytes` each. With each comes the place of its
/// last write, or 0 if it has none. Writes that are filled in are left to [`encode_writes`].
pub(crate) fn encode_commit(
    records: &[Record],
    bytes: usize,
) -> impl Iterator<Item = (Place, Vec<u8>)> {
    let mut records = records.iter().filter(|it| !matches!(it, Record::Filled(_))).peekable();
    std::iter::from_fn(move || {
        records.peek()?;
        let (mut commit, mut context) = (Vec::with_capacity(1_024), Context::default());
        // One record at a time spares building the whole message, and measuring it again.
        while commit.len() < bytes
            && let Some(record) = records.next()
        {
            if let Record::Gaps(gaps) = record {
                let end = proto::Commit { records: Vec::new(), gaps: Some(gaps.into()) };
                commit.extend(end.encode_to_vec());
                break;
            }
            context.encode(record, &mut commit);
        }
        Some((context.place, commit))
    })
}

/// One `Commit` message with only these writes.
pub(crate) fn encode_writes(writes: &[(Write<Change>, Entry)]) -> Vec<u8> {
    let (mut commit, mut context) = (Vec::new(), Context::default());
    for (write, entry) in writes {
        context.encode_write(write, entry, &mut commit);
    }
    commit
}

/// Adds a record whose kind is this message. It spares the commonest kinds from being moved into a
/// `Record` and measured twice, which takes longer than to encode them.
fn push_as(key: u8, message: &impl Message, scratch: &mut Vec<u8>, commit: &mut Vec<u8>) {
    scratch.clear();
    message.encode_raw(scratch);
    commit.push(RECORDS_KEY);
    encode_varint((1 + length_delimiter_len(scratch.len()) + scratch.len()) as u64, commit);
    commit.push(key);
    encode_varint(scratch.len() as u64, commit);
    commit.extend_from_slice(scratch);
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
    scratch: Vec<u8>,
}

impl Context {
    fn encode(&mut self, record: &Record, commit: &mut Vec<u8>) {
        let flow = |account: &Text, peer: &BranchId, total: &Money| proto::Total {
            account: account.as_str().into(),
            peer: peer.0,
            money: Some((*total).into()),
        };
        let kind = match record {
            // These are no `Record` messages.
            Record::Filled(_) | Record::Gaps(_) => return,
            Record::Write(write, entry) => return self.encode_write(write, entry, commit),
            Record::Outcomes(all) => {
                return all.iter().for_each(|it| self.encode_outcome(it, commit));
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
            Record::Granted { account, peer, total } => Kind::Granted(flow(account, peer, total)),
            Record::Received { account, peer, total } => Kind::Received(flow(account, peer, total)),
            Record::Inherited(shares) => Kind::Inherited(proto::Shares { shares: each(shares) }),
            Record::Recovered(shares) => Kind::Recovered(proto::Shares { shares: each(shares) }),
        };
        commit.push(RECORDS_KEY);
        let record = proto::Record { kind: Some(kind) };
        record.encode_length_delimited(commit).expect("a vector has room");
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

    fn encode_write(&mut self, write: &Write<Change>, entry: &Entry, commit: &mut Vec<u8>) {
        let Entry { place, applied, postings: Postings { debit, credit, ref netted }, former } =
            *entry;
        let back = |posting: Posting| match posting.previous {
            0 => 0,
            previous => place.saturating_sub(previous),
        };
        let [debited, credited] = [debit, credit].map(|it| proto::Money::from(it.balance));
        let stored = self.writes.encode(write);
        (stored.debit_back, stored.credit_back) = (back(debit), back(credit));
        (stored.debit_balance_low, stored.debit_balance_high) = (debited.low, debited.high);
        (stored.credit_balance_low, stored.credit_balance_high) = (credited.low, credited.high);
        let posting =
            |it: &Posting| proto::Posting { back: back(*it), balance: Some(it.balance.into()) };
        stored.postings = netted.iter().map(posting).collect();
        stored.place_gap = place.wrapping_sub(self.place).wrapping_sub(1) as i64;
        stored.applied_gap = applied.0.wrapping_sub(self.applied.0) as i64;
        let implied = self.next_former.filter(|_| stored.run.is_none());
        stored.former = former.filter(|_| former != implied).map(Into::into);
        (self.place, self.applied, self.next_former) = (place, applied, former.map(next_id));
        push_as(WRITE_KEY, stored, &mut self.scratch, commit);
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

    fn encode_outcome(&mut self, outcome: &Remembered, commit: &mut Vec<u8>) {
        let Remembered { session, floor, counter, fingerprint, decision } = *outcome;
        let ticket = proto::Ticket { session: Some(session.into()), floor, counter };
        let implied = self.next_ticket.replace(after(ticket));
        let stored = proto::Outcome {
            ticket: Some(ticket).filter(|ticket| Some(*ticket) != implied),
            fingerprint,
            decision: encode_decision(decision),
        };
        push_as(OUTCOME_KEY, &stored, &mut self.scratch, commit);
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
