//! A call's way through its bytes and back, without a socket.
//!
//! The simulator sends its customers' calls this way, so a field that the wire drops or bends is
//! dropped or bent there too.

use prost::Message;

use super::failure::Failure;
use super::form::Form;
use super::reply::{batch_reply, read_reply, read_single_reply, receipt, single_reply};
use super::request::{
    batch_request, read_batch, read_resolve, read_session, read_single, session, single_request,
};
use crate::bank::{CallError, ProblemKind, Reply, Request, Response};

/// What a branch reads when a customer sends this, or the error that the customer gets.
pub(crate) fn carry_request(request: &Request) -> Result<Request, CallError> {
    let read = match Form::of(request) {
        Form::Probe => {
            read_session(recode(&session(request).unwrap_or_default()), Vec::new(), None)
        }
        Form::Single(_) => read_single(recode(&single_request(request)), None),
        Form::Batch => read_batch(recode(&batch_request(request)), None),
        Form::Resolve => read_resolve(recode(&batch_request(request)), None),
    };
    read.map_err(|fault| CallError::Problem(ProblemKind::Invalid.because(fault)))
}

/// What a customer reads when a branch responds so to a call of this form.
pub(crate) fn carry_response(form: Form, response: Response) -> Result<Reply, CallError> {
    match form {
        Form::Probe => {
            let receipt = receipt(&response.map_err(Failure::from)?).unwrap_or_default();
            read_reply(Some(recode(&receipt)), Vec::new())
        }
        Form::Single(interface) => read_single_reply(recode(&single_reply(interface, response)?)),
        Form::Batch | Form::Resolve => {
            let reply = recode(&batch_reply(&response.map_err(Failure::from)?));
            read_reply(reply.receipt, reply.answers)
        }
    }
}

fn recode<M: Message + Default>(message: &M) -> M {
    M::decode(&message.encode_to_vec()[..]).expect("a message decodes from its own bytes")
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::super::PROBLEMS;
    use super::*;
    use crate::bank::{Operation, RequestKind, SHARED};
    use crate::causal::VersionVector;

    #[test]
    fn a_request_keeps_its_form_and_has_the_precision_of_the_wire() {
        let forms = [
            (0, RequestKind::Probe, Form::Probe),
            (1, RequestKind::Serve, Form::Single("query")),
            (2, RequestKind::Serve, Form::Batch),
            (1, RequestKind::Resolve, Form::Resolve),
        ];
        for (count, kind, form) in forms {
            let sent = Request {
                operations: vec![Operation::Query { account: SHARED }; count],
                kind,
                ..Request::probe(VersionVector::default(), Duration::from_micros(2_500))
            };
            let read = carry_request(&sent).unwrap();
            assert_eq!((Form::of(&read), &read.operations), (form, &sent.operations));
            assert_eq!(read.patience, Duration::from_millis(2));
        }
    }

    #[test]
    fn every_problem_comes_through_every_form_of_call() {
        for form in [Form::Probe, Form::Single("query"), Form::Batch, Form::Resolve] {
            for (kind, ..) in PROBLEMS {
                let error = carry_response(form, Err(kind.because("why"))).unwrap_err();
                assert_eq!(error, CallError::Problem(kind.because("why")), "{form:?}");
            }
        }
    }
}
