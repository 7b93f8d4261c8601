//! Replies and errors, as a branch writes them and as a customer reads them.

use super::failure::{Code, Failure};
use super::proto;
use super::token::{decode_token, encode_token};
use crate::bank::{
    Answer, BankId, CallError, Fate, Money, Problem, ProblemKind, Refusal, Reply, Response, Stamp,
};
use crate::causal::{VersionVector, WriteId};

const REFUSALS: [(Refusal, proto::Refusal); 4] = [
    (Refusal::InsufficientFunds, proto::Refusal::InsufficientFunds),
    (Refusal::Overflow, proto::Refusal::Overflow),
    (Refusal::Full, proto::Refusal::Full),
    (Refusal::Cancelled, proto::Refusal::Cancelled),
];

// From the branch's side.

pub(crate) fn single_reply(
    interface: &str,
    response: Response,
) -> Result<proto::MsgDeliveryReply, Failure> {
    let mut wire = proto::MsgDeliveryReply { interface: interface.into(), ..Default::default() };
    match response {
        Ok(reply) => {
            let answer = reply
                .answers
                .first()
                .ok_or_else(|| Code::Internal.because("the reply has no answer"))?;
            wire.receipt = receipt(&reply);
            if let Some(refusal) = answer.refusal {
                wire.reason = answer.explain(refusal);
                // A plain client would count any reply but "failed" as a write.
                if wire.receipt.is_none() {
                    return Err(Code::FailedPrecondition.because(wire.reason));
                }
            }
            wire.result = if answer.refusal.is_some() { "refused" } else { "success" }.into();
            wire.money = answer.balance.to_string();
            wire.details = details(answer).filter(|details| {
                wire.receipt.is_some() || details.value.is_some() || details.withheld
            });
        }
        Err(Problem {
            kind: kind @ (ProblemKind::Behind | ProblemKind::OutOfReach | ProblemKind::Elsewhere),
            detail,
        }) => {
            (wire.result, wire.money, wire.reason) = ("failed".into(), "0".into(), detail);
            wire.out_of_reach = kind != ProblemKind::Behind;
            wire.elsewhere = kind == ProblemKind::Elsewhere;
        }
        Err(problem) => return Err(problem.into()),
    }
    Ok(wire)
}

pub(crate) fn batch_reply(reply: &Reply) -> proto::BatchReply {
    let answer = |answer: &Answer| proto::Answer {
        money: answer.balance.to_string(),
        details: details(answer),
    };
    proto::BatchReply {
        answers: reply.answers.iter().map(answer).collect(),
        receipt: receipt(reply),
    }
}

pub(crate) fn receipt(reply: &Reply) -> Option<proto::Receipt> {
    Some(proto::Receipt {
        stamp: Some(reply.stamp?.into()),
        token: reply.token.as_ref().map(encode_token).unwrap_or_default(),
        applied: vector(&reply.applied),
        forked: reply.has_concurrent,
        bank: bank(reply.bank),
    })
}

pub(crate) fn bank(id: Option<BankId>) -> Vec<u8> {
    id.map_or(Vec::new(), |id| id.0.to_be_bytes().into())
}

pub(crate) fn read_bank(bytes: &[u8]) -> Option<BankId> {
    Some(BankId(u128::from_be_bytes(bytes.try_into().ok()?)))
}

fn details(answer: &Answer) -> Option<proto::Details> {
    let refusal = if let Some(Fate::Refused(it)) = answer.fate { Some(it) } else { answer.refusal };
    let details = proto::Details {
        fate: answer.fate.map_or("", Fate::name).into(),
        value: answer.value.as_deref().map(Into::into),
        sequence: answer.write.map_or(0, |write| write.sequence),
        refusal: REFUSALS
            .iter()
            .find(|(ours, _)| Some(*ours) == refusal)
            .map_or(0, |(_, wire)| *wire as i32),
        repeated: answer.repeated,
        withheld: answer.withheld,
    };
    (details != proto::Details::default()).then_some(details)
}

pub(crate) fn vector(set: &VersionVector) -> Vec<proto::WriteId> {
    set.iter().map(Into::into).collect()
}

// From the customer's side. One that makes no sense leaves the outcome unknown.

pub(crate) fn read_single_reply(wire: proto::MsgDeliveryReply) -> Result<Reply, CallError> {
    match wire.result.as_str() {
        "success" | "refused" => read_reply(
            wire.receipt,
            vec![proto::Answer { money: wire.money, details: wire.details }],
        ),
        "failed" => {
            let kind = match (wire.elsewhere, wire.out_of_reach) {
                (true, _) => ProblemKind::Elsewhere,
                (_, true) => ProblemKind::OutOfReach,
                _ => ProblemKind::Behind,
            };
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

pub(crate) fn read_reply(
    receipt: Option<proto::Receipt>,
    answers: Vec<proto::Answer>,
) -> Result<Reply, CallError> {
    let receipt = receipt.unwrap_or_default();
    let stamp: Option<Stamp> = receipt.stamp.map(Into::into);
    let answer = |proto::Answer { money, details }| {
        let details: proto::Details = details.unwrap_or_default();
        let unknown = |what| CallError::NoReply(format!("its reply has an unknown {what}"));
        let refusal = match REFUSALS.iter().find(|(_, wire)| *wire as i32 == details.refusal) {
            None if details.refusal != 0 => return Err(unknown("refusal")),
            known => known.map(|(ours, _)| *ours),
        };
        let fates = [Fate::Applied, Fate::Pending, Fate::Unknown].into_iter();
        let fate =
            match fates.chain(refusal.map(Fate::Refused)).find(|it| it.name() == details.fate) {
                None if !details.fate.is_empty() => return Err(unknown("fate")),
                known => known,
            };
        Ok(Answer {
            fate,
            refusal: refusal.filter(|_| fate.is_none()),
            balance: read_balance(&money)?,
            write: stamp
                .filter(|_| details.sequence > 0)
                .map(|stamp| WriteId { origin: stamp.origin, sequence: details.sequence }),
            repeated: details.repeated,
            withheld: details.withheld,
            value: details.value.map(Into::into),
        })
    };
    let token = (!receipt.token.is_empty()).then(|| decode_token(&receipt.token));
    Ok(Reply {
        answers: answers.into_iter().map(answer).collect::<Result<_, _>>()?,
        token: token.transpose().map_err(CallError::NoReply)?,
        stamp,
        applied: read_vector(&receipt.applied),
        has_concurrent: receipt.forked,
        bank: read_bank(&receipt.bank),
        ledger: None,
    })
}

pub(crate) fn read_balance(text: &str) -> Result<Money, CallError> {
    text.trim()
        .parse()
        .map(Money)
        .map_err(|_| CallError::NoReply(format!("its reply gives the balance as {text:?}")))
}

pub(crate) fn read_vector(writes: &[proto::WriteId]) -> VersionVector {
    writes.iter().copied().map(WriteId::from).collect()
}
