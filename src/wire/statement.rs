//! The lines of a statement.

use std::time::SystemTime;

use super::proto;
use super::reply::read_balance;
use crate::bank::{CallError, LINE_KINDS, StatementLine, Time, time_of_day};
use crate::causal::{Origin, WriteId};

impl From<StatementLine> for proto::StatementLine {
    fn from(line: StatementLine) -> Self {
        let since_1970 =
            line.time.and_then(|time| time.duration_since(SystemTime::UNIX_EPOCH).ok());
        Self {
            kind: line.kind.name().into(),
            change: line.change.to_string(),
            balance: line.balance.to_string(),
            other_account: line.other_account.unwrap_or_default(),
            write: line.write.map(|WriteId { origin, sequence }| proto::WriteId {
                branch: origin.replica,
                life: origin.life,
                sequence,
            }),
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
        write: (wire.write)
            .map(|id| WriteId { origin: Origin::new(id.branch, id.life), sequence: id.sequence }),
        time: time_of_day(Time(wire.time_us)),
        reference: given(wire.reference),
    })
}
