//! A statement must add up, and list the payments that its branch applied, in that order.
//!
//! A branch that is killed may have stored more than its events tell, so a statement may have more
//! lines than the history has payments. It never has fewer.

use std::collections::BTreeSet;

use super::audit::Audit;
use super::record::{Fact, Record, Write};
use super::verdict::{About, ViolationKind};
use crate::bank::{Escaped, LineKind, Money, Operation, StatementLine, Text};
use crate::causal::Origin;

/// The whole statement of an account, from a branch that has ended and has kept every write.
pub(crate) struct Statement {
    pub life: Origin,
    pub account: Text,
    pub lines: Vec<StatementLine>,
}

pub(super) fn check(statements: &[Statement], audit: &mut Audit) {
    let record = audit.record;
    for statement in statements {
        let end = record.lives.get(&statement.life).and_then(|runs| runs.last()?.end());
        let Some((event, end)) = end else { continue };
        let balance = end.accounts.get(&statement.account).map_or(Money::ZERO, |it| it.balance);
        if let Err(fault) =
            adds_up(statement, balance).and_then(|()| is_complete(statement, record))
        {
            let (account, branch) = (Escaped(&statement.account), statement.life.replica);
            let story = format!("the statement of {account} at branch {branch} {fault}");
            audit.findings.violation(
                ViolationKind::WrongStatement,
                event,
                story,
                About::account(&statement.account),
            );
        }
    }
}

fn adds_up(statement: &Statement, balance: Money) -> Result<(), String> {
    let (mut sum, mut listed) = (Money::ZERO, BTreeSet::new());
    let mut last = None;
    for (line, number) in statement.lines.iter().zip(1..) {
        // The lines of one payment's legs stand together.
        let is_next = std::mem::replace(&mut last, line.write) != line.write;
        sum += line.change;
        if line.balance != sum {
            return Err(format!("gives {} in line {number}, but adds up to {sum}", line.balance));
        } else if line.write.is_some_and(|write| is_next && !listed.insert(write)) {
            return Err(format!("repeats a write in line {number}"));
        }
    }
    if sum == balance {
        Ok(())
    } else {
        Err(format!("ends at {sum}, but the balance is {balance}"))
    }
}

fn is_complete(
    Statement { life, account, lines }: &Statement,
    record: &Record,
) -> Result<(), String> {
    let payments = || lines.chunk_by(|one, next| one.write == next.write);
    for lines in payments() {
        let write = lines[0].write.and_then(|id| record.write(id));
        if let Some(write) =
            write.filter(|it| !shows(lines, account, &record.operations[it.operation]))
        {
            return Err(format!("misreports that {}", record.tell(write)));
        }
    }
    let mut rest = payments().filter_map(<[_]>::last);
    for (write, balance) in applied(*life, record) {
        let operation = &record.operations[write.operation];
        if operation.legs().iter().all(|leg| expected(account, leg).is_none()) {
            continue;
        }
        let Some(line) = rest.find(|line| line.write == Some(write.id)) else {
            return Err(format!(
                "leaves out, or has in the wrong place, that {}",
                record.tell(write)
            ));
        };
        if operation.account() == account && line.balance != balance {
            return Err(format!(
                "gives {}, and not {balance}, after {}",
                line.balance,
                record.tell(write)
            ));
        }
    }
    Ok(())
}

/// The writes that a life applied one by one, each with the balance of its own account after it.
fn applied(life: Origin, record: &Record) -> impl Iterator<Item = (&Write, Money)> {
    record.lives[&life].iter().flat_map(|run| &run.facts).filter_map(|(_, fact)| match fact {
        Fact::Applied { write, balance } => Some((&record.writes[*write], *balance)),
        Fact::Served(index) => {
            let served = &record.served[*index];
            Some((&record.writes[served.taken()?], served.answer.balance))
        }
        _ => None,
    })
}

/// Whether there is a line for each leg that touches the account, with what comes in first.
fn shows(lines: &[StatementLine], account: &Text, operation: &Operation) -> bool {
    let legs = operation.legs().iter();
    let mut due: Vec<_> = legs
        .filter_map(|leg| Some((expected(account, leg)?, leg.reference().map(Text::as_str))))
        .collect();
    due.sort_by_key(|((_, change, _), _)| *change < Money::ZERO);
    let shown = lines.iter().map(|line| {
        ((line.kind, line.change, line.other_account.as_deref()), line.reference.as_deref())
    });
    shown.eq(due)
}

/// The kind, the change and the other account of an operation's line, if it has one.
fn expected<'a>(of: &Text, operation: &'a Operation) -> Option<(LineKind, Money, Option<&'a str>)> {
    use Operation::{Deposit, Transfer, Withdraw};
    Some(match operation {
        Deposit { account, money, .. } if account == of => (LineKind::Deposit, *money, None),
        Withdraw { account, money, .. } if account == of => (LineKind::Withdraw, -*money, None),
        Transfer { account, to, money, .. } if account == of => {
            (LineKind::Transfer, -*money, Some(to.as_str()))
        }
        Transfer { account, to, money, .. } if to == of => {
            (LineKind::Transfer, *money, Some(account.as_str()))
        }
        _ => return None,
    })
}
