//! Makes sense of another program's gRPC calls, without its `.proto`.
//!
//! Method names vary, ports may be drawn at random, and some programs have one method for all. But
//! no two amounts in a seeded input are alike. So the first call that carries an amount is the
//! customer's write, and tells which port is that branch's. A later call to another port with that
//! amount, or with the balance after it, passes the write on.
//!
//! | module | its job |
//! | --- | --- |
//! | [`protobuf`] | reads the numbers and words in a message |
//! | [`traffic`] | notes each call, and works out which event it is about |
//! | [`routes`] | finds the requests that did not go to their branch, or got stuck |
//! | [`hold`] | says how long a propagation is held back, and what that showed |
//!
//! As with a branch, calls and the time go in, and decisions come out. The sockets are in
//! `run::proxy`.

mod hold;
mod protobuf;
mod routes;
#[cfg(test)]
pub(crate) mod tests;
mod traffic;

pub(crate) use hold::{Lateness, Pace};
pub(crate) use protobuf::Message;
pub(crate) use traffic::{Call, Habits, Reply, Role, Traffic};
