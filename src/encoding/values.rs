//! The values that both records and slices hold.

use super::fields::Fields;
use super::{Unreadable, proto};
use crate::bank::roster::{Entry, Stage, Stages};
use crate::bank::state::{
    Change, ClaimId, Contents, Decided, Decision, Detail, IdPage, Page, Pasts, StartId,
};
use crate::bank::{BranchId, Holder, IdKey, Money, Operation, PaymentId, Refusal, Text, Time};
use crate::causal::{Origin, Rank, VersionVector, Write, WriteId};

/// Converts each item of a list.
pub(super) fn each<A: Into<B>, B, List: FromIterator<B>>(
    items: impl IntoIterator<Item = A>,
) -> List {
    items.into_iter().map(Into::into).collect()
}

/// Converts a field. As usual in protobuf, one that is absent has its default.
pub(super) fn field<A: Default + Into<B>, B>(field: Option<A>) -> B {
    field.unwrap_or_default().into()
}

impl From<Money> for proto::Money {
    fn from(Money(units): Money) -> Self {
        let low = units as i64;
        Self { low, high: (units.wrapping_sub(low.into()) >> 64) as i64 }
    }
}

impl From<proto::Money> for Money {
    fn from(money: proto::Money) -> Self {
        Self((i128::from(money.high) << 64).wrapping_add(money.low.into()))
    }
}

impl From<u128> for proto::Id {
    fn from(id: u128) -> Self {
        Self { low: id as u64, high: (id >> 64) as u64 }
    }
}

impl From<proto::Id> for u128 {
    fn from(id: proto::Id) -> Self {
        Self::from(id.high) << 64 | Self::from(id.low)
    }
}

impl From<Origin> for proto::Origin {
    fn from(origin: Origin) -> Self {
        Self { branch: origin.replica, life: origin.life }
    }
}

impl From<proto::Origin> for Origin {
    fn from(origin: proto::Origin) -> Self {
        Self::new(origin.branch, origin.life)
    }
}

impl From<WriteId> for proto::WriteId {
    fn from(WriteId { origin, sequence }: WriteId) -> Self {
        Self { branch: origin.replica, life: origin.life, sequence }
    }
}

impl From<proto::WriteId> for WriteId {
    fn from(id: proto::WriteId) -> Self {
        Self { origin: Origin::new(id.branch, id.life), sequence: id.sequence }
    }
}

impl From<&(Text, Money)> for proto::Share {
    fn from((account, money): &(Text, Money)) -> Self {
        Self { account: account.as_str().into(), money: Some((*money).into()) }
    }
}

impl From<proto::Share> for (Text, Money) {
    fn from(share: proto::Share) -> Self {
        (share.account.into(), field(share.money))
    }
}

impl From<&Contents> for proto::Contents {
    fn from(contents: &Contents) -> Self {
        let starts = contents.pasts.starts().map(|(origin, starts)| {
            let (sequences, start_ids) = starts.iter().copied().unzip();
            proto::Starts { origin: Some((*origin).into()), sequences, start_ids }
        });
        Self {
            applied: each(contents.applied.iter()),
            has_concurrent: contents.has_concurrent,
            heads: each(contents.pasts.heads().iter()),
            starts: starts.collect(),
        }
    }
}

impl From<proto::Contents> for Contents {
    fn from(contents: proto::Contents) -> Self {
        let starts = contents.starts.into_iter().map(|starts| {
            (field(starts.origin), starts.sequences.into_iter().zip(starts.start_ids).collect())
        });
        Self {
            applied: vector(contents.applied),
            has_concurrent: contents.has_concurrent,
            pasts: Pasts::restore(starts, vector(contents.heads)),
        }
    }
}

pub(super) fn vector(writes: Vec<proto::WriteId>) -> VersionVector {
    writes.into_iter().map(WriteId::from).collect()
}

impl From<&Page> for proto::Page {
    fn from(page: &Page) -> Self {
        let total = |&(origin, money): &(Origin, Money)| proto::OriginTotal {
            origin: Some(origin.into()),
            money: Some(money.into()),
        };
        let accounts = page.accounts.iter().map(|(name, totals)| proto::Account {
            name: name.as_str().into(),
            totals: totals.iter().map(total).collect(),
        });
        let details = page.details.iter().map(|detail| proto::Detail {
            account: detail.account.as_str().into(),
            key: detail.key.as_str().into(),
            value: detail.value.as_str().into(),
            number: detail.rank.number,
            origin: Some(detail.rank.origin.into()),
        });
        let ids = page.ids.as_ref().map(|IdPage { ids, until, horizon }| proto::Ids {
            decided: ids.iter().flat_map(|it| it.0.to_be_bytes()).collect(),
            until: until.0,
            horizon: horizon.0,
        });
        let last_payments = page.last_payments.clone();
        Self { accounts: accounts.collect(), details: details.collect(), last_payments, ids }
    }
}

impl From<proto::Page> for Page {
    fn from(page: proto::Page) -> Self {
        let total = |total: proto::OriginTotal| (field(total.origin), field(total.money));
        let accounts = (page.accounts.into_iter())
            .map(|account| (account.name.into(), account.totals.into_iter().map(total).collect()));
        let details = page.details.into_iter().map(|detail| Detail {
            account: detail.account.into(),
            key: detail.key.into(),
            rank: Rank { number: detail.number, origin: field(detail.origin) },
            value: detail.value.into(),
        });
        let ids = page.ids.map(|proto::Ids { decided, until, horizon }| IdPage {
            ids: decided.as_chunks().0.iter().map(|it| Decided(u128::from_be_bytes(*it))).collect(),
            until: Time(until),
            horizon: Time(horizon),
        });
        let last_payments = page.last_payments;
        Self { accounts: accounts.collect(), details: details.collect(), last_payments, ids }
    }
}

impl From<ClaimId> for proto::Claim {
    fn from(ClaimId { branch, start, number }: ClaimId) -> Self {
        Self { branch: branch.0, start, number }
    }
}

impl From<proto::Claim> for ClaimId {
    fn from(proto::Claim { branch, start, number }: proto::Claim) -> Self {
        Self { branch: BranchId(branch), start, number }
    }
}

pub(super) fn encode_promise(claim: ClaimId, keys: &[IdKey]) -> proto::Promise {
    proto::Promise {
        claim: Some(claim.into()),
        keys: keys.iter().flat_map(|key| key.to_bytes()).collect(),
    }
}

pub(super) fn decode_promise(promise: &proto::Promise) -> (ClaimId, Vec<IdKey>) {
    (
        field(promise.claim),
        promise.keys.as_chunks().0.iter().copied().map(IdKey::from_bytes).collect(),
    )
}

pub(super) fn encode_decision(decision: Decision) -> i64 {
    match decision {
        Decision::Taken(sequence) => sequence as i64,
        Decision::Refused(Refusal::InsufficientFunds) => -1,
        Decision::Refused(Refusal::Overflow) => -2,
        Decision::Refused(Refusal::Full) => -3,
        Decision::Refused(Refusal::Cancelled) => -4,
    }
}

pub(super) fn decode_decision(decision: i64) -> Result<Decision, Unreadable> {
    Ok(match decision {
        1.. => Decision::Taken(decision as u64),
        -1 => Decision::Refused(Refusal::InsufficientFunds),
        -2 => Decision::Refused(Refusal::Overflow),
        -3 => Decision::Refused(Refusal::Full),
        -4 => Decision::Refused(Refusal::Cancelled),
        _ => return Err(Unreadable::Has("an unknown kind of outcome")),
    })
}

/// Converts the writes of one commit or slice, each of which leaves out what the last one implies.
#[derive(Default)]
pub(super) struct Writes {
    /// The id and the start that the next write of the same run would have.
    next: Option<(WriteId, StartId)>,
    next_number: u64,
    time: Time,
}

impl Writes {
    /// Whether this write is the next of the last one's run.
    pub fn is_continued_by(&self, write: &Write<Change>) -> bool {
        let Change { previous, start, .. } = write.payload;
        self.next == Some((write.id, start)) && previous == start
    }

    /// Gives the fields of a `Write` message, but for those that only a commit has.
    pub fn encode(&mut self, write: &Write<Change>, to: &mut Fields) {
        let Change { ref operation, time, previous, start } = write.payload;
        if !self.is_continued_by(write) {
            to.message(1, &proto::Run { id: Some(write.id.into()), start, previous });
        }
        to.sint64(2, write.number.wrapping_sub(self.next_number) as i64);
        write.after.iter().for_each(|cause| to.message(3, &proto::WriteId::from(cause)));
        encode_operation(operation, to);
        to.sint64(10, time.0.wrapping_sub(self.time.0) as i64);
        self.pass(write);
    }

    pub fn decode(&mut self, mut stored: proto::Write) -> Result<Write<Change>, Unreadable> {
        let (id, start, previous) = match (stored.run, self.next) {
            (Some(run), _) => (field(run.id), run.start, run.previous),
            (None, Some((id, start))) => (id, start, start),
            (None, None) => return Err(Unreadable::Has("a write without an id")),
        };
        let time = Time(self.time.0.wrapping_add(stored.time_gap as u64));
        let (number_gap, after) = (stored.number_gap, vector(std::mem::take(&mut stored.after)));
        let operation = decode_operation(stored)?;
        let write = Write {
            id,
            number: self.next_number.wrapping_add(number_gap as u64),
            after,
            payload: Change { operation, time, previous, start },
        };
        self.pass(&write);
        Ok(write)
    }

    fn pass(&mut self, write: &Write<Change>) {
        let id = WriteId { sequence: write.id.sequence.wrapping_add(1), ..write.id };
        (self.next, self.next_number) =
            (Some((id, write.payload.start)), write.number.wrapping_add(1));
        self.time = write.payload.time;
    }
}

fn encode_operation(operation: &Operation, to: &mut Fields) {
    let interface = match operation {
        Operation::Deposit { .. } => proto::Interface::Deposit,
        Operation::Withdraw { .. } => proto::Interface::Withdraw,
        Operation::Transfer { .. } => proto::Interface::Transfer,
        Operation::Set { .. } => proto::Interface::Set,
        Operation::Query { .. } => proto::Interface::Query,
        Operation::Get { .. } => proto::Interface::Get,
        Operation::Lookup { .. } => unreachable!("a lookup is no write"),
        Operation::Payment { .. } | Operation::Refused { .. } => proto::Interface::Payment,
    };
    to.uint64(4, interface as u64);
    if interface == proto::Interface::Payment {
        for leg in operation.asked().legs() {
            to.nested(20, |to| encode_operation(leg, to));
        }
        if let Some(id) = operation.payment_id() {
            to.string(22, id.text());
            to.fixed64(23, id.holder().0);
        }
        let refusal = operation.refusal().map(Decision::Refused);
        return to.sint64(24, refusal.map_or(0, encode_decision));
    }
    let money = proto::Money::from(operation.money());
    to.string(5, operation.account());
    to.string(6, operation.to().or(operation.key()).map_or("", Text::as_str));
    to.string(7, operation.value().map_or("", Text::as_str));
    to.sint64(8, money.low);
    to.sint64(9, money.high);
    to.string(11, operation.reference().map_or("", Text::as_str));
}

fn decode_operation(stored: proto::Write) -> Result<Operation, Unreadable> {
    let (account, name) = (stored.account.into(), stored.name.into());
    let money = proto::Money { low: stored.money_low, high: stored.money_high }.into();
    let reference = (!stored.reference.is_empty()).then(|| stored.reference.into());
    Ok(match stored.interface.try_into() {
        Ok(proto::Interface::Deposit) => Operation::Deposit { account, money, reference },
        Ok(proto::Interface::Withdraw) => Operation::Withdraw { account, money, reference },
        Ok(proto::Interface::Transfer) => {
            Operation::Transfer { account, to: name, money, reference }
        }
        Ok(proto::Interface::Set) => {
            Operation::Set { account, key: name, value: stored.value.into() }
        }
        Ok(proto::Interface::Query) => Operation::Query { account },
        Ok(proto::Interface::Get) => Operation::Get { account, key: name },
        Ok(proto::Interface::Payment) => {
            let legs = stored.legs.into_iter().map(decode_operation).collect::<Result<_, _>>()?;
            let id = (!stored.payment_id.is_empty())
                .then(|| PaymentId::of(stored.payment_id.into(), Holder(stored.holder)));
            let payment = Operation::Payment { legs, id };
            match (stored.refusal < 0).then(|| decode_decision(stored.refusal)).transpose()? {
                Some(Decision::Refused(refusal)) => payment.refused(refusal),
                _ => payment,
            }
        }
        Err(_) => return Err(Unreadable::Has("an unknown kind of write")),
    })
}

pub(super) fn encode_stages(stages: &Stages) -> proto::Stages {
    let member = |(branch, Entry { stage, address }): (&BranchId, &Entry)| proto::Member {
        branch: branch.0,
        stage: *stage as u32,
        address: address.as_deref().map(Into::into),
    };
    proto::Stages { members: stages.iter().map(member).collect() }
}

pub(super) fn decode_stages(stored: proto::Stages) -> Result<Stages, Unreadable> {
    let entry = |proto::Member { branch, stage, address }| {
        let stage = *Stage::ALL.get(stage as usize).ok_or(Unreadable::Has("an unknown stage"))?;
        Ok((BranchId(branch), Entry { stage, address: address.map(Into::into) }))
    };
    stored.members.into_iter().map(entry).collect()
}
