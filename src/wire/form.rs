//! Which gRPC call carries a request.

use crate::bank::{Request, RequestKind};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Form {
    Probe,
    /// `MsgDelivery`, whose reply repeats the operation's interface.
    Single(&'static str),
    Batch,
    Resolve,
}

impl Form {
    pub fn of(request: &Request) -> Self {
        match (request.kind, &request.operations[..]) {
            (RequestKind::Resolve, _) => Self::Resolve,
            (RequestKind::Probe, _) => Self::Probe,
            (_, [operation]) if !operation.has_legs() => Self::Single(operation.interface()),
            _ => Self::Batch,
        }
    }
}
