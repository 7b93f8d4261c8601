//! What a customer asks of its driver.

use std::time::Duration;

use crate::bank::{BranchId, CustomerId, Event, Problem, ProblemKind, Request, Time, Timed};

/// How long a customer waits for things.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Pacing {
    /// The sleep after a failed try.
    pub retry: Duration,
    /// The time after which it gives up on an operation.
    pub timeout: Duration,
    /// How long a branch may hold one try.
    pub patience: Duration,
    /// How much longer than that the reply may take.
    pub slack: Duration,
}

impl Pacing {
    /// For a bank whose delay is not known.
    pub fn new(retry: Duration, timeout: Duration) -> Self {
        Self { retry, timeout, patience: Duration::from_secs(10), slack: Duration::from_secs(1) }
    }

    /// For a bank with this delay.
    #[must_use]
    pub fn allowing(self, delay: Duration) -> Self {
        Self {
            timeout: self.timeout + delay,
            patience: delay + Duration::from_millis(1_500),
            ..self
        }
    }
}

/// Calls to make and events to write. The events go first, so that a cause precedes its effect.
#[derive(Debug, Default)]
pub(crate) struct Outbox {
    pub calls: Vec<Call>,
    pub events: Vec<Timed>,
    /// Whether the driver wants events.
    pub observed: bool,
    /// Whether they go to a checker, which needs all the writes that each answer reflects.
    pub is_judged: bool,
}

impl Outbox {
    pub fn new(observed: bool) -> Self {
        Self { observed, is_judged: observed, ..Self::default() }
    }

    pub fn emit(&mut self, at: Time, event: impl FnOnce() -> Event) {
        if self.observed {
            self.events.push(Timed { at, event: event() });
        }
    }
}

/// A request for the driver to send once. It must hand back one result within `timeout`.
#[derive(Debug)]
pub(crate) struct Call {
    /// Absent when the launcher asks how far a branch has got.
    pub customer: Option<CustomerId>,
    pub branch: BranchId,
    pub request: Request,
    pub timeout: Duration,
}

/// Why a call brought no answer.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub(crate) enum CallError {
    #[error("{}", .0.detail)]
    Problem(Problem),
    /// The request was never sent.
    #[error("it cannot be reached ({0})")]
    Unreachable(String),
    /// The request may have arrived.
    #[error("no reply came ({0})")]
    NoReply(String),
    #[error(
        "it does not offer this call: it is a branch of the course project, or another program"
    )]
    Unsupported,
}

impl CallError {
    pub fn timed_out() -> Self {
        Self::NoReply("timed out".into())
    }

    pub fn kind(&self) -> Option<ProblemKind> {
        match self {
            Self::Problem(problem) => Some(problem.kind),
            _ => None,
        }
    }

    /// Whether trying again is pointless.
    pub fn is_final(&self) -> bool {
        matches!(self, Self::Unsupported) || self.kind().is_some_and(|kind| !kind.passes())
    }
}
