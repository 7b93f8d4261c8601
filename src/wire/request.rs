//! Requests, as a customer writes them and as a branch reads them.

use std::time::Duration;

use super::proto;
use super::token::{decode_token, encode_token};
use crate::bank::{
    Attempt, Claim, CustomerId, Operation, PaymentId, Request, RequestKind, SHARED, Text, Ticket,
    Token, parse_amount,
};

// From the customer's side.

pub(crate) fn single_request(request: &Request) -> proto::MsgDeliveryRequest {
    let proto::Operation { interface, money, account, to, key, value, reference, .. } =
        (&request.operations[0]).into();
    let write_set = match request.claim {
        Claim::Plain { writes: last } | Claim::Token { list: Some(last), .. } => {
            (0..=last as i64).collect()
        }
        Claim::Token { list: None, .. } => Vec::new(),
    };
    proto::MsgDeliveryRequest {
        interface,
        money,
        write_set,
        session: session(request),
        account,
        to,
        key,
        value,
        reference,
    }
}

pub(crate) fn batch_request(request: &Request) -> proto::BatchRequest {
    let mut operations = Vec::with_capacity(request.operations.iter().map(Operation::size).sum());
    for operation in &request.operations {
        // A payment's legs follow it. In a list of its own, a request's reader could not limit them.
        if operation.has_legs() {
            operations.push(proto::Operation {
                interface: operation.interface().into(),
                legs: operation.legs().len() as u32,
                payment_id: operation.payment_id().map_or("", |id| id.text()).into(),
                ..Default::default()
            });
        }
        operations.extend(operation.legs().iter().map(proto::Operation::from));
    }
    proto::BatchRequest { session: session(request), operations }
}

pub(crate) fn session(request: &Request) -> Option<proto::Session> {
    let Claim::Token { token, .. } = &request.claim else { return None };
    Some(proto::Session {
        token: encode_token(token),
        guarantees: String::new(),
        ticket: request.ticket.map(|Ticket { session, counter, stamp }| proto::Ticket {
            session: session.to_le_bytes().into(),
            counter,
            stamp: Some(stamp.into()),
        }),
        attempt: request.attempt.map(|Attempt { customer, step, number }| proto::Attempt {
            customer: customer.0,
            step,
            number,
        }),
        patience_ms: Some(request.patience.as_millis() as u64),
        copies: if request.copies > 1 { request.copies as u32 } else { 0 },
        brief: request.is_brief,
        other_token: Vec::new(),
    })
}

impl From<&Operation> for proto::Operation {
    fn from(operation: &Operation) -> Self {
        let text = |text: Option<&Text>| text.map_or(String::new(), |text| text.as_str().into());
        Self {
            interface: operation.interface().into(),
            money: operation.money().to_string(),
            account: text(Some(operation.account()).filter(|account| **account != SHARED)),
            to: text(operation.to()),
            key: text(operation.key()),
            value: text(operation.value()),
            reference: text(operation.reference()),
            legs: 0,
            payment_id: text(operation.payment_id().map(|id| id.text())),
        }
    }
}

// From the branch's side. `timeout` is the call's header `grpc-timeout`.

pub(crate) fn read_single(
    request: proto::MsgDeliveryRequest,
    timeout: Option<&str>,
) -> Result<Request, String> {
    let proto::MsgDeliveryRequest {
        interface,
        money,
        write_set,
        session,
        account,
        to,
        key,
        value,
        reference,
    } = request;
    let operations = vec![read_operation(&proto::Operation {
        interface,
        money,
        account,
        to,
        key,
        value,
        reference,
        ..Default::default()
    })?];
    if let Some(session) = session {
        return read_session(session, operations, timeout);
    }
    if let Some(number) = write_set.iter().find(|number| **number < 0) {
        return Err(format!("writeSet holds {number}, but writes are numbered from 0"));
    }
    let claim = Claim::Plain { writes: write_set.into_iter().max().unwrap_or(0) as u64 };
    Ok(Request::new(claim, operations, patience(None, timeout)))
}

pub(crate) fn read_batch(
    request: proto::BatchRequest,
    timeout: Option<&str>,
) -> Result<Request, String> {
    if request.operations.is_empty() {
        return Err("the batch has no operations".into());
    }
    let mut operations = Vec::with_capacity(request.operations.len());
    let mut entries = &request.operations[..];
    while !entries.is_empty() {
        let number = operations.len() + 1;
        operations.push(read_next(&mut entries).map_err(|it| format!("operation {number}: {it}"))?);
    }
    read_session(request.session.unwrap_or_default(), operations, timeout)
}

pub(crate) fn read_resolve(
    request: proto::BatchRequest,
    timeout: Option<&str>,
) -> Result<Request, String> {
    Ok(Request { kind: RequestKind::Resolve, ..read_batch(request, timeout)? })
}

pub(crate) fn read_session(
    session: proto::Session,
    operations: Vec<Operation>,
    timeout: Option<&str>,
) -> Result<Request, String> {
    let mut token =
        if session.token.is_empty() { Token::default() } else { decode_token(&session.token)? };
    if !session.other_token.is_empty() {
        token.merge(&decode_token(&session.other_token)?);
    }
    if !session.guarantees.is_empty() {
        token.session.guarantees =
            session.guarantees.parse().map_err(|error| format!("{error}"))?;
    }
    let ticket = session.ticket.map(|ticket| -> Result<Ticket, &str> {
        let session =
            ticket.session.try_into().map_err(|_| "a ticket's session must be 16 bytes")?;
        let stamp = ticket.stamp.ok_or("a ticket needs a stamp: call Probe for one")?;
        if ticket.counter > i64::MAX as u64 {
            return Err("a ticket's counter must fit 63 bits");
        }
        Ok(Ticket {
            session: u128::from_le_bytes(session),
            counter: ticket.counter,
            stamp: stamp.into(),
        })
    });
    Ok(Request {
        kind: if operations.is_empty() { RequestKind::Probe } else { RequestKind::Serve },
        claim: Claim::Token { token, list: None },
        operations,
        ticket: ticket.transpose()?,
        attempt: (session.attempt).map(|proto::Attempt { customer, step, number }| Attempt {
            customer: CustomerId(customer),
            step,
            number,
        }),
        patience: patience(session.patience_ms, timeout),
        copies: session.copies as usize,
        is_brief: session.brief,
    })
}

/// Reads the first of these entries, with its legs if it has any, and leaves the rest.
fn read_next(entries: &mut &[proto::Operation]) -> Result<Operation, String> {
    let first = entries.split_off_first().ok_or("it is missing")?;
    if !first.interface.trim().eq_ignore_ascii_case("payment") {
        return read_operation(first);
    }
    let bare = proto::Operation {
        interface: first.interface.clone(),
        legs: first.legs,
        payment_id: first.payment_id.clone(),
        ..Default::default()
    };
    if *first != bare {
        return Err(
            "a payment has only `legs` and `payment_id`: the other fields go on its legs".into()
        );
    }
    let legs =
        entries.split_off(..first.legs as usize).ok_or("the batch ends before its legs do")?;
    let id = (!first.payment_id.is_empty()).then(|| PaymentId::new(&first.payment_id));
    Ok(Operation::Payment { legs: legs.iter().map(read_operation).collect::<Result<_, _>>()?, id })
}

pub(super) fn read_operation(wire: &proto::Operation) -> Result<Operation, String> {
    let account = if wire.account.is_empty() { SHARED } else { wire.account.as_str().into() };
    let money = || parse_amount(&wire.money);
    let is = |name: &str| wire.interface.trim().eq_ignore_ascii_case(name);
    let mut operation = match () {
        () if is("query") => Operation::Query { account },
        () if is("deposit") => Operation::Deposit { account, money: money()?, reference: None },
        () if is("withdraw") => Operation::Withdraw { account, money: money()?, reference: None },
        () if is("transfer") => Operation::Transfer {
            account,
            to: wire.to.as_str().into(),
            money: money()?,
            reference: None,
        },
        () if is("set") => Operation::Set {
            account,
            key: wire.key.as_str().into(),
            value: wire.value.as_str().into(),
        },
        () if is("get") => Operation::Get { account, key: wire.key.as_str().into() },
        () if is("lookup") => Operation::Lookup { id: PaymentId::new(&wire.payment_id) },
        () if is("payment") => return Err("a payment goes in a Batch, before its legs".into()),
        () if is("propagate_deposit") || is("propagate_withdraw") => {
            return Err(
                "branches do not propagate through MsgDelivery: such a request has no write id, \
                        so a repeat of it would make money"
                    .into(),
            );
        }
        () => {
            let shown: String = wire.interface.chars().take(40).collect();
            return Err(format!(
                "{shown:?} is not an interface: use query, deposit, withdraw, transfer, set or get"
            ));
        }
    };
    if wire.legs > 0 {
        return Err(format!("a {} has no `legs`", operation.interface()));
    }
    if !wire.payment_id.is_empty() && operation.payment_id().is_none() {
        let what = operation.interface();
        return Err(format!(
            "a {what} has no `payment_id`: that goes on a payment, before its legs"
        ));
    }
    operation.set_reference(&wire.reference)?;
    let extras = [
        ("to", &wire.to, operation.to()),
        ("key", &wire.key, operation.key()),
        ("value", &wire.value, operation.value()),
    ];
    match extras.iter().find(|(_, given, used)| !given.is_empty() && used.is_none()) {
        Some((name, ..)) => Err(format!("a {} has no `{name}`", operation.interface())),
        None => Ok(operation),
    }
}

/// How long a request may be held: as it asks, and so that the reply beats the call's deadline.
fn patience(asked_ms: Option<u64>, timeout: Option<&str>) -> Duration {
    let deadline = timeout.and_then(|header| {
        let (count, unit) = header.split_at_checked(header.len().checked_sub(1)?)?;
        let unit = match unit {
            "H" => Duration::from_secs(3_600),
            "M" => Duration::from_secs(60),
            "S" => Duration::from_secs(1),
            "m" => Duration::from_millis(1),
            "u" => Duration::from_micros(1),
            _ => Duration::from_nanos(1),
        };
        unit.checked_mul(count.parse().ok()?)
    });
    let in_time = deadline.map_or(Duration::MAX, |span| {
        // grpcio rounds a time-out up by 1%, and sends an earlier call's if that is 3% longer.
        let overstated = span / 25;
        let way_back = (span / 5).min(Duration::from_millis(100));
        span - overstated - way_back
    });
    asked_ms.map_or(in_time, |asked| Duration::from_millis(asked).min(in_time))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hold_ends_before_the_deadline_that_grpcio_has_overstated() {
        for real_ms in [50, 1_001, 10_001, 30_000, 100_001, 3_600_000] {
            let stated_ms = real_ms * 101 * 103 / 10_000;
            let held_ms = patience(None, Some(&format!("{stated_ms}m"))).as_millis();
            assert!(held_ms + (real_ms / 5).min(100) <= real_ms, "{held_ms} of {real_ms} ms");
            assert!(held_ms >= real_ms * 3 / 4, "{held_ms} of {real_ms} ms");
        }
    }
}
