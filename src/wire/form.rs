//! Which gRPC call carries a request.

use crate::bank::Request;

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
        match &request.operations[..] {
            _ if request.resolves => Self::Resolve,
            [] => Self::Probe,
            [operation] => Self::Single(operation.interface()),
            _ => Self::Batch,
        }
    }
}
