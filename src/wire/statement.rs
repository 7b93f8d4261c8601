//! The lines of a statement, and the payments of a feed.

use std::time::SystemTime;

use super::proto;
use super::reply::read_balance;
use super::request::read_operation;
use crate::bank::state::{Change, Entry};
use crate::bank::{CallError, LINE_KINDS, Operation, StatementLine, Time, time_of_day};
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
    })
}

/// A write's id as users see it: its branch, that one's life, and a count.
pub(crate) fn write_name(WriteId { origin, sequence }: WriteId) -> String {
    format!("{}-{:x}-{sequence}", origin.replica, origin.life)
}

/// A payment with those of its legs that the reader may see.
pub(crate) fn feed_payment<'a>(
    (write, entry): (&Write<Change>, &Entry),
    legs: impl Iterator<Item = &'a Operation>,
    cursor: String,
) -> proto::FeedPayment {
    let (id, legs) = (entry.former.unwrap_or(write.id), legs.map(Into::into).collect());
    proto::FeedPayment { write: Some(id.into()), time_us: write.payload.time.0, legs, cursor }
}

pub(crate) fn read_legs(payment: &proto::FeedPayment) -> Result<Vec<Operation>, CallError> {
    let legs = payment.legs.iter().map(read_operation).collect::<Result<_, _>>();
    legs.map_err(|fault| CallError::NoReply(format!("its feed cannot be read: {fault}")))
}
