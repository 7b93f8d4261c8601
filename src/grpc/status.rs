//! The wire's failures as tonic's statuses and back, and a call's deadline.

use tonic::Status;
use tonic::metadata::{MetadataMap, MetadataValue};

use super::root_cause;
use crate::bank::{CallError, Problem};
use crate::wire::{Failure, read_failure};

/// How long the caller says that it will wait.
pub(super) fn timeout(headers: &MetadataMap) -> Option<&str> {
    headers.get("grpc-timeout")?.to_str().ok()
}

impl From<Failure> for Status {
    fn from(Failure { code, message, trailers }: Failure) -> Self {
        let mut status = Self::new((code as i32).into(), message);
        for (name, value) in trailers {
            status.metadata_mut().insert(name, MetadataValue::from_static(value));
        }
        status
    }
}

impl From<Problem> for Status {
    fn from(problem: Problem) -> Self {
        Failure::from(problem).into()
    }
}

/// What a status means for the call. Only some prove that the request changed nothing.
impl From<Status> for CallError {
    fn from(status: Status) -> Self {
        let mut causes =
            std::iter::successors(std::error::Error::source(&status), |error| error.source());
        if causes.any(|cause| cause.is::<tonic::ConnectError>()) {
            return Self::Unreachable(root_cause(&status));
        }
        let trailer = |name: &str| status.metadata().get(name)?.to_str().ok();
        read_failure(status.code().into(), status.message(), trailer)
            .unwrap_or_else(|| Self::NoReply(root_cause(&status)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::{Code, PROBLEMS};

    #[test]
    fn each_code_is_the_one_that_grpc_has_under_its_name() {
        let others = [Code::FailedPrecondition, Code::Unimplemented, Code::Internal];
        for code in PROBLEMS.map(|(_, code, _)| code).into_iter().chain(others) {
            let status = Status::from(code.because("why"));
            assert_eq!(format!("{:?}", status.code()), format!("{code:?}"));
        }
    }

    #[test]
    fn every_problem_comes_through_a_status() {
        for (kind, ..) in PROBLEMS {
            let error = CallError::from(Status::from(kind.because("why")));
            assert_eq!(error, CallError::Problem(kind.because("why")));
        }
    }
}
