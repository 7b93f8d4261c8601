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
            (_, [only]) if !only.has_legs() && only.payment_id().is_none() => {
                Self::Single(only.interface())
            }
            _ => Self::Batch,
        }
    }
}
