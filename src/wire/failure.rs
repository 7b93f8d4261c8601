//! How a call ends that has no reply.

use crate::bank::{CallError, Problem, ProblemKind};

/// The first says that nothing has changed, so an outcome that has changed something has its own.
const PROBLEM_TRAILER: &str = "bank-problem";
const OUTCOME_TRAILER: &str = "bank-outcome";
/// A client that does not know a problem takes its outcome for unknown. So a newer one goes here,
/// beside the nearest that version 0.1.1 knows.
const ADVICE_TRAILER: &str = "bank-advice";
pub(crate) const PROBLEMS: [(ProblemKind, Code, &str); 9] = [
    (ProblemKind::Behind, Code::Unavailable, "behind"),
    (ProblemKind::OutOfReach, Code::Unavailable, "out-of-reach"),
    (ProblemKind::Elsewhere, Code::Unavailable, "elsewhere"),
    (ProblemKind::Overloaded, Code::ResourceExhausted, "overloaded"),
    (ProblemKind::Invalid, Code::InvalidArgument, "invalid"),
    (ProblemKind::Denied, Code::PermissionDenied, "denied"),
    (ProblemKind::Lost, Code::NotFound, "lost"),
    (ProblemKind::Forgotten, Code::Aborted, "forgotten"),
    (ProblemKind::NotYetSafe, Code::DeadlineExceeded, "not-yet-safe"),
];

/// The status codes of gRPC that a branch's answers have, with gRPC's numbers.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Code {
    InvalidArgument = 3,
    DeadlineExceeded = 4,
    NotFound = 5,
    PermissionDenied = 7,
    ResourceExhausted = 8,
    FailedPrecondition = 9,
    Aborted = 10,
    Unimplemented = 12,
    Internal = 13,
    Unavailable = 14,
}

impl Code {
    pub fn because(self, message: impl Into<String>) -> Failure {
        Failure { code: self, message: message.into(), trailers: Vec::new() }
    }
}

/// What goes into a gRPC status.
#[derive(Debug)]
pub(crate) struct Failure {
    pub code: Code,
    pub message: String,
    /// Names and values.
    pub trailers: Vec<(&'static str, &'static str)>,
}

fn describe(kind: ProblemKind) -> (ProblemKind, Code, &'static str) {
    PROBLEMS.into_iter().find(|(listed, ..)| *listed == kind).expect("each kind is listed")
}

pub(crate) fn problem_name(kind: ProblemKind) -> &'static str {
    describe(kind).2
}

impl From<Problem> for Failure {
    fn from(problem: Problem) -> Self {
        let (_, code, name) = describe(problem.kind);
        let trailers = match problem.kind {
            ProblemKind::NotYetSafe => vec![(OUTCOME_TRAILER, name)],
            ProblemKind::Elsewhere => {
                vec![
                    (PROBLEM_TRAILER, problem_name(ProblemKind::OutOfReach)),
                    (ADVICE_TRAILER, name),
                ]
            }
            _ => vec![(PROBLEM_TRAILER, name)],
        };
        Self { code, message: problem.detail, trailers }
    }
}

/// What a status means for the call, if it is one of those that prove what became of the request.
pub(crate) fn read_failure<'a>(
    code: i32,
    message: &str,
    trailer: impl Fn(&str) -> Option<&'a str>,
) -> Option<CallError> {
    let mut names =
        [ADVICE_TRAILER, PROBLEM_TRAILER, OUTCOME_TRAILER].into_iter().filter_map(trailer);
    let is = |ours: Code| ours as i32 == code;
    match names.find_map(|named| PROBLEMS.iter().find(|(.., name)| *name == named)) {
        Some((kind, ..)) => Some(CallError::Problem(kind.because(message))),
        None if is(Code::Unimplemented) => Some(CallError::Unsupported),
        None if is(Code::InvalidArgument) || is(Code::FailedPrecondition) => {
            Some(CallError::Problem(ProblemKind::Invalid.because(message)))
        }
        None => None,
    }
}

impl From<Failure> for CallError {
    fn from(Failure { code, message, trailers }: Failure) -> Self {
        let trailer =
            |wanted: &str| trailers.iter().find(|(name, _)| *name == wanted).map(|it| it.1);
        read_failure(code as i32, &message, trailer).unwrap_or(Self::NoReply(message))
    }
}
