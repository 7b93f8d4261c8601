//! The lines of a statement, and the payments of a feed.

use std::time::SystemTime;

use super::proto;
use super::reply::read_balance;
use super::request::read_operation;
use crate::bank::state::{Change, Entry};
use crate::bank::{
    CallError, Holder, LINE_KINDS, Operation, PaymentId, StatementLine, Time, time_of_day,
};
use crate::causal::{Write, WriteId};

impl From<StatementLine> for proto::StatementLine {
    fn from(line: StatementLine) -> Self {
        let since_1970 =
            line.time.and_then(|time| time.duration_since(SystemTime::UNIX_EPOCH).ok());
        Self {
            kind: line.kind.name().into(),
            change: line.change.to_string(),
            balance: line.balance.to_string(),
            other_account: line.other_account.unwrap_or_default(),
            write: line.write.map(Into::into),
            time_us: (Time(0) + since_1970.unwrap_or_default()).0,
            reference: line.reference.unwrap_or_default(),
            payment_id: line.payment_id.unwrap_or_default(),
        }
    }
}

pub(crate) fn read_line(wire: proto::StatementLine) -> Result<StatementLine, CallError> {
    let Some((kind, _)) = LINE_KINDS.into_iter().find(|(_, name)| *name == wire.kind) else {
        return Err(CallError::NoReply("its statement has an unknown kind of line".into()));
    };
    let given = |text: String| (!text.is_empty()).then_some(text);
    Ok(StatementLine {
        kind,
        change: read_balance(&wire.change)?,
        balance: read_balance(&wire.balance)?,
        other_account: given(wire.other_account),
        write: wire.write.map(Into::into),
        time: time_of_day(Time(wire.time_us)),
        reference: given(wire.reference),
        payment_id: given(wire.payment_id),
        holder: Holder::default(),
    })
}

/// A write's id as users see it: its branch, that one's life, and a count.
pub(crate) fn write_name(WriteId { origin, sequence }: WriteId) -> String {
    format!("{}-{:x}-{sequence}", origin.replica, origin.life)
}

/// A payment with those of its legs that the reader may see, and its id if the reader may see that.
pub(crate) fn feed_payment<'a>(
    (write, entry): (&Write<Change>, &Entry),
    legs: impl Iterator<Item = &'a Operation>,
    id: Option<&PaymentId>,
    cursor: String,
) -> proto::FeedPayment {
    proto::FeedPayment {
        write: Some(entry.former.unwrap_or(write.id).into()),
        time_us: write.payload.time.0,
        legs: legs.map(Into::into).collect(),
        cursor,
        payment_id: id.map_or("", |id| id.text()).into(),
        holder: id.map_or(0, |id| id.holder().0),
    }
}

pub(crate) fn read_legs(payment: &proto::FeedPayment) -> Result<Vec<Operation>, CallError> {
    let legs = payment.legs.iter().map(read_operation).collect::<Result<_, _>>();
    legs.map_err(|fault| CallError::NoReply(format!("its feed cannot be read: {fault}")))
}
