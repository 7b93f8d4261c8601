//! How a call ends that has no reply.

use crate::bank::{CallError, Problem, ProblemKind};

/// The first says that nothing has changed, so an outcome that has changed something has its own.
const PROBLEM_TRAILER: &str = "bank-problem";
const OUTCOME_TRAILER: &str = "bank-outcome";
pub(crate) const PROBLEMS: [(ProblemKind, Code, &str); 8] = [
    (ProblemKind::Behind, Code::Unavailable, "behind"),
    (ProblemKind::OutOfReach, Code::Unavailable, "out-of-reach"),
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
        Failure { code: self, message: message.into(), trailer: None }
    }
}

/// What goes into a gRPC status.
#[derive(Debug)]
pub(crate) struct Failure {
    pub code: Code,
    pub message: String,
    /// Its name and its value.
    pub trailer: Option<(&'static str, &'static str)>,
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
        let is_applied = problem.kind == ProblemKind::NotYetSafe;
        let trailer = if is_applied { OUTCOME_TRAILER } else { PROBLEM_TRAILER };
        Self { code, message: problem.detail, trailer: Some((trailer, name)) }
    }
}

/// What a status means for the call, if it is one of those that prove what became of the request.
pub(crate) fn read_failure<'a>(
    code: i32,
    message: &str,
    trailer: impl Fn(&str) -> Option<&'a str>,
) -> Option<CallError> {
    let named = trailer(PROBLEM_TRAILER).or(trailer(OUTCOME_TRAILER));
    let is = |ours: Code| ours as i32 == code;
    match PROBLEMS.iter().find(|(.., name)| named == Some(name)) {
        Some((kind, ..)) => Some(CallError::Problem(kind.because(message))),
        None if is(Code::Unimplemented) => Some(CallError::Unsupported),
        None if is(Code::InvalidArgument) || is(Code::FailedPrecondition) => {
            Some(CallError::Problem(ProblemKind::Invalid.because(message)))
        }
        None => None,
    }
}

impl From<Failure> for CallError {
    fn from(Failure { code, message, trailer }: Failure) -> Self {
        let trailer = |wanted: &str| trailer.filter(|(name, _)| *name == wanted).map(|it| it.1);
        read_failure(code as i32, &message, trailer).unwrap_or(Self::NoReply(message))
    }
}
