//! The bank's types as protobuf messages. The wire's strings are parsed here, once.

use std::time::Duration;

use tonic::metadata::{MetadataMap, MetadataValue};
use tonic::{Code, Status};

use super::proto;
use crate::bank::{
    Answer, Attempt, CallError, Claim, CustomerId, Money, Operation, Problem, ProblemKind, Refusal,
    Reply, Request, Response, SHARED, Stamp, Text, Ticket, Token, encode, limits, parse_amount,
};
use crate::causal::{Origin, VersionVector, WriteId};

const TOKEN_FORMAT: u8 = 1;
const PROBLEM_TRAILER: &str = "bank-problem";
pub(super) const PROBLEMS: [(ProblemKind, Code, &str); 6] = [
    (ProblemKind::Behind, Code::Unavailable, "behind"),
    (ProblemKind::OutOfReach, Code::Unavailable, "out-of-reach"),
    (ProblemKind::Overloaded, Code::ResourceExhausted, "overloaded"),
    (ProblemKind::Invalid, Code::InvalidArgument, "invalid"),
    (ProblemKind::Lost, Code::NotFound, "lost"),
    (ProblemKind::Forgotten, Code::Aborted, "forgotten"),
];
const REFUSALS: [(Refusal, proto::Refusal); 3] = [
    (Refusal::InsufficientFunds, proto::Refusal::InsufficientFunds),
    (Refusal::Overflow, proto::Refusal::Overflow),
    (Refusal::Full, proto::Refusal::Full),
];

/// A format version, the token, and a checksum of both.
fn encode_token(token: &Token) -> Vec<u8> {
    let mut bytes = encode(&(TOKEN_FORMAT, token));
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    bytes
}

fn decode_token(bytes: &[u8]) -> Result<Token, String> {
    if bytes.len() > limits::TOKEN_BYTES {
        return Err(format!(
            "the token has {} bytes, and the most is {}",
            bytes.len(),
            limits::TOKEN_BYTES
        ));
    }
    let sound = bytes
        .split_last_chunk()
        .filter(|(body, sum)| crc32fast::hash(body) == u32::from_le_bytes(**sum));
    match sound.and_then(|(body, _)| body.split_first()) {
        Some((&TOKEN_FORMAT, body)) => {
            postcard::from_bytes(body).map_err(|error| format!("the token is malformed: {error}"))
        }
        Some((format, _)) => {
            Err(format!("the token has format {format}, and this branch knows only {TOKEN_FORMAT}"))
        }
        None => Err("the token is malformed: send the bytes of the last receipt unchanged".into()),
    }
}

// Requests, from the customer's side.

pub(super) fn single_request(request: &Request) -> proto::MsgDeliveryRequest {
    let proto::Operation { interface, money, account, to, key, value } =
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
    }
}

pub(super) fn batch_request(request: &Request) -> proto::BatchRequest {
    proto::BatchRequest {
        session: session(request),
        operations: request.operations.iter().map(Into::into).collect(),
    }
}

pub(super) fn session(request: &Request) -> Option<proto::Session> {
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
        }
    }
}

// Requests, from the branch's side.

pub(super) fn read_single(
    request: proto::MsgDeliveryRequest,
    metadata: &MetadataMap,
) -> Result<Request, String> {
    let proto::MsgDeliveryRequest { interface, money, write_set, session, account, to, key, value } =
        request;
    let operations =
        vec![read_operation(&proto::Operation { interface, money, account, to, key, value })?];
    if let Some(session) = session {
        return read_session(session, operations, metadata);
    }
    if let Some(number) = write_set.iter().find(|number| **number < 0) {
        return Err(format!("writeSet holds {number}, but writes are numbered from 0"));
    }
    let claim = Claim::Plain { writes: write_set.into_iter().max().unwrap_or(0) as u64 };
    Ok(Request {
        claim,
        operations,
        ticket: None,
        attempt: None,
        patience: patience(None, metadata),
    })
}

pub(super) fn read_batch(
    request: proto::BatchRequest,
    metadata: &MetadataMap,
) -> Result<Request, String> {
    if request.operations.is_empty() {
        return Err("the batch has no operations".into());
    }
    let mut operations = Vec::with_capacity(request.operations.len());
    for (index, operation) in request.operations.iter().enumerate() {
        operations.push(
            read_operation(operation)
                .map_err(|fault| format!("operation {}: {fault}", index + 1))?,
        );
    }
    read_session(request.session.unwrap_or_default(), operations, metadata)
}

pub(super) fn read_session(
    session: proto::Session,
    operations: Vec<Operation>,
    metadata: &MetadataMap,
) -> Result<Request, String> {
    let mut token =
        if session.token.is_empty() { Token::default() } else { decode_token(&session.token)? };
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
        claim: Claim::Token { token, list: None },
        operations,
        ticket: ticket.transpose()?,
        attempt: (session.attempt).map(|proto::Attempt { customer, step, number }| Attempt {
            customer: CustomerId(customer),
            step,
            number,
        }),
        patience: patience(session.patience_ms, metadata),
    })
}

fn read_operation(wire: &proto::Operation) -> Result<Operation, String> {
    let account = if wire.account.is_empty() { SHARED } else { wire.account.as_str().into() };
    let money = || parse_amount(&wire.money);
    let is = |name: &str| wire.interface.trim().eq_ignore_ascii_case(name);
    let operation = match () {
        () if is("query") => Operation::Query { account },
        () if is("deposit") => Operation::Deposit { account, money: money()? },
        () if is("withdraw") => Operation::Withdraw { account, money: money()? },
        () if is("transfer") => {
            Operation::Transfer { account, to: wire.to.as_str().into(), money: money()? }
        }
        () if is("set") => Operation::Set {
            account,
            key: wire.key.as_str().into(),
            value: wire.value.as_str().into(),
        },
        () if is("get") => Operation::Get { account, key: wire.key.as_str().into() },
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
fn patience(asked_ms: Option<u64>, metadata: &MetadataMap) -> Duration {
    let deadline = metadata.get("grpc-timeout").and_then(|header| {
        let header = header.to_str().ok()?;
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
    let in_time =
        deadline.map_or(Duration::MAX, |span| span - (span / 5).min(Duration::from_millis(100)));
    asked_ms.map_or(in_time, |asked| Duration::from_millis(asked).min(in_time))
}

// Replies, from the branch's side.

pub(super) fn single_reply(
    interface: &str,
    response: Response,
) -> Result<proto::MsgDeliveryReply, Status> {
    let mut wire = proto::MsgDeliveryReply { interface: interface.into(), ..Default::default() };
    match response {
        Ok(reply) => {
            let answer =
                reply.answers.first().ok_or_else(|| Status::internal("the reply has no answer"))?;
            wire.receipt = receipt(&reply);
            if let Some(refusal) = answer.refusal {
                wire.reason = format!("{refusal}: the balance is {}", answer.balance);
                // A plain client would count any reply but "failed" as a write.
                if wire.receipt.is_none() {
                    return Err(Status::failed_precondition(wire.reason));
                }
            }
            wire.result = if answer.refusal.is_some() { "refused" } else { "success" }.into();
            wire.money = answer.balance.to_string();
            wire.details =
                details(answer).filter(|details| wire.receipt.is_some() || details.value.is_some());
        }
        Err(Problem { kind: kind @ (ProblemKind::Behind | ProblemKind::OutOfReach), detail }) => {
            (wire.result, wire.money, wire.reason) = ("failed".into(), "0".into(), detail);
            wire.out_of_reach = kind == ProblemKind::OutOfReach;
        }
        Err(problem) => return Err(problem.into()),
    }
    Ok(wire)
}

pub(super) fn batch_reply(reply: &Reply) -> proto::BatchReply {
    let answer = |answer: &Answer| proto::Answer {
        money: answer.balance.to_string(),
        details: details(answer),
    };
    proto::BatchReply {
        answers: reply.answers.iter().map(answer).collect(),
        receipt: receipt(reply),
    }
}

pub(super) fn receipt(reply: &Reply) -> Option<proto::Receipt> {
    Some(proto::Receipt {
        stamp: Some(reply.stamp?.into()),
        token: reply.token.as_ref().map(encode_token).unwrap_or_default(),
        applied: vector(&reply.applied),
        forked: reply.forked,
    })
}

fn details(answer: &Answer) -> Option<proto::Details> {
    let details = proto::Details {
        value: answer.value.as_deref().map(Into::into),
        sequence: answer.write.map_or(0, |write| write.sequence),
        refusal: REFUSALS
            .iter()
            .find(|(ours, _)| Some(*ours) == answer.refusal)
            .map_or(0, |(_, wire)| *wire as i32),
        repeated: answer.repeated,
    };
    (details != proto::Details::default()).then_some(details)
}

pub(super) fn vector(set: &VersionVector) -> Vec<proto::WriteId> {
    let write = |WriteId { origin, sequence }| proto::WriteId {
        branch: origin.replica,
        life: origin.life,
        sequence,
    };
    set.iter().map(write).collect()
}

fn describe(kind: ProblemKind) -> (ProblemKind, Code, &'static str) {
    PROBLEMS.into_iter().find(|(listed, ..)| *listed == kind).expect("each kind is listed")
}

pub(super) fn problem_name(kind: ProblemKind) -> &'static str {
    describe(kind).2
}

impl From<Problem> for Status {
    fn from(problem: Problem) -> Self {
        let (_, code, name) = describe(problem.kind);
        let mut status = Self::new(code, problem.detail);
        status.metadata_mut().insert(PROBLEM_TRAILER, MetadataValue::from_static(name));
        status
    }
}

// Replies, from the customer's side. One that makes no sense leaves the outcome unknown.

pub(super) fn read_single_reply(wire: proto::MsgDeliveryReply) -> Result<Reply, CallError> {
    match wire.result.as_str() {
        "success" | "refused" => read_reply(
            wire.receipt,
            vec![proto::Answer { money: wire.money, details: wire.details }],
        ),
        "failed" => {
            let kind =
                if wire.out_of_reach { ProblemKind::OutOfReach } else { ProblemKind::Behind };
            let reason = if wire.reason.is_empty() {
                "its write set does not match".into()
            } else {
                wire.reason
            };
            Err(CallError::Problem(kind.because(reason)))
        }
        other => Err(CallError::NoReply(format!("its reply has the unknown result {other:?}"))),
    }
}

pub(super) fn read_reply(
    receipt: Option<proto::Receipt>,
    answers: Vec<proto::Answer>,
) -> Result<Reply, CallError> {
    let receipt = receipt.unwrap_or_default();
    let stamp: Option<Stamp> = receipt.stamp.map(Into::into);
    let answer = |proto::Answer { money, details }| {
        let details: proto::Details = details.unwrap_or_default();
        Ok(Answer {
            balance: read_balance(&money)?,
            write: stamp
                .filter(|_| details.sequence > 0)
                .map(|stamp| WriteId { origin: stamp.origin, sequence: details.sequence }),
            refusal: match REFUSALS.iter().find(|(_, wire)| *wire as i32 == details.refusal) {
                None if details.refusal != 0 => {
                    return Err(CallError::NoReply("its reply has an unknown refusal".into()));
                }
                known => known.map(|(ours, _)| *ours),
            },
            repeated: details.repeated,
            value: details.value.map(Into::into),
        })
    };
    let token = (!receipt.token.is_empty()).then(|| decode_token(&receipt.token));
    Ok(Reply {
        answers: answers.into_iter().map(answer).collect::<Result<_, _>>()?,
        token: token.transpose().map_err(CallError::NoReply)?,
        stamp,
        applied: read_vector(&receipt.applied),
        forked: receipt.forked,
    })
}

pub(super) fn read_balance(text: &str) -> Result<Money, CallError> {
    text.trim()
        .parse()
        .map(Money)
        .map_err(|_| CallError::NoReply(format!("its reply gives the balance as {text:?}")))
}

pub(super) fn read_vector(writes: &[proto::WriteId]) -> VersionVector {
    writes
        .iter()
        .map(|write| WriteId {
            origin: Origin::new(write.branch, write.life),
            sequence: write.sequence,
        })
        .collect()
}

/// What a status means for the call. Only some prove that the request changed nothing.
impl From<Status> for CallError {
    fn from(status: Status) -> Self {
        let trailer = status.metadata().get(PROBLEM_TRAILER);
        if let Some((kind, ..)) =
            PROBLEMS.iter().find(|(.., name)| trailer.is_some_and(|trailer| trailer == name))
        {
            return Self::Problem(kind.because(status.message()));
        }
        let mut causes =
            std::iter::successors(std::error::Error::source(&status), |error| error.source());
        if causes.any(|cause| cause.is::<tonic::ConnectError>()) {
            return Self::Unreachable(super::root_cause(&status));
        }
        match status.code() {
            Code::Unimplemented => Self::Unsupported,
            Code::InvalidArgument | Code::FailedPrecondition => {
                Self::Problem(ProblemKind::Invalid.because(status.message()))
            }
            _ => Self::NoReply(super::root_cause(&status)),
        }
    }
}

impl From<Stamp> for proto::Stamp {
    fn from(Stamp { origin, position }: Stamp) -> Self {
        Self { branch: origin.replica, life: origin.life, position }
    }
}

impl From<proto::Stamp> for Stamp {
    fn from(proto::Stamp { branch, life, position }: proto::Stamp) -> Self {
        Self { origin: Origin::new(branch, life), position }
    }
}
