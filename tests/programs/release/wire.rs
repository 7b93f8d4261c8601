//! A client with its own copy of the released messages, so that a renumbered field fails the tests.

use prost::Message;
use tonic::codegen::http::uri::PathAndQuery;
use tonic::transport::Endpoint;

#[derive(Clone, Message)]
pub struct Request {
    #[prost(string, tag = "1")]
    pub interface: String,
    #[prost(string, tag = "2")]
    pub money: String,
    #[prost(message, optional, tag = "4")]
    pub session: Option<Session>,
    #[prost(string, tag = "5")]
    pub account: String,
}

#[derive(Clone, Message)]
pub struct Session {
    #[prost(bytes = "vec", tag = "1")]
    pub token: Vec<u8>,
    #[prost(message, optional, tag = "3")]
    pub ticket: Option<Ticket>,
}

#[derive(Clone, Message)]
pub struct Ticket {
    #[prost(bytes = "vec", tag = "1")]
    pub session: Vec<u8>,
    #[prost(uint64, tag = "2")]
    pub counter: u64,
    #[prost(message, optional, tag = "3")]
    pub stamp: Option<Stamp>,
}

#[derive(Clone, Message)]
pub struct Stamp {
    #[prost(uint32, tag = "1")]
    pub branch: u32,
    #[prost(uint64, tag = "2")]
    pub life: u64,
    #[prost(uint64, tag = "3")]
    pub position: u64,
}

#[derive(Clone, Message)]
pub struct Reply {
    #[prost(string, tag = "2")]
    pub result: String,
    #[prost(string, tag = "3")]
    pub money: String,
    #[prost(message, optional, tag = "5")]
    pub details: Option<Details>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Details {
    #[prost(uint64, tag = "2")]
    pub sequence: u64,
    #[prost(int32, tag = "3")]
    pub refusal: i32,
    #[prost(bool, tag = "4")]
    pub repeated: bool,
}

#[derive(Clone, Message)]
struct StatusRequest {
    #[prost(string, tag = "1")]
    account: String,
}

#[derive(Clone, Message)]
pub struct StatusReply {
    #[prost(string, tag = "2")]
    pub balance: String,
    #[prost(string, tag = "3")]
    pub rights: String,
    #[prost(bool, tag = "4")]
    pub recovering: bool,
}

#[derive(Clone, Message)]
struct Bundle {
    #[prost(uint32, tag = "1")]
    protocol: u32,
    #[prost(uint32, tag = "2")]
    from: u32,
    #[prost(uint32, tag = "3")]
    to: u32,
}

/// Calls branch `to` as a released branch does its peers.
pub fn call_as_peer(address: &str, from: u32, to: u32) -> Result<(), tonic::Status> {
    call(address, "/session_bank.peer.Peer/Deliver", Bundle { protocol: 1, from, to })
}

/// Sends an operation, written as `deposit 5 shared`, to the branch at `address`.
pub fn deliver(address: &str, operation: &str, session: Session) -> Result<Reply, tonic::Status> {
    let words: Vec<_> = operation.split(' ').map(String::from).collect();
    let [interface, money, account] = words.try_into().unwrap();
    let request = Request { interface, money, account, session: Some(session) };
    call(address, "/client_centric_consistency.BankSystem/MsgDelivery", request)
}

pub fn status(address: &str, account: &str) -> Result<StatusReply, tonic::Status> {
    let request = StatusRequest { account: account.into() };
    call(address, "/client_centric_consistency.BankSystem/Status", request)
}

fn call<R: Message + Default + 'static>(
    address: &str,
    path: &'static str,
    request: impl Message + 'static,
) -> Result<R, tonic::Status> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async {
        let endpoint = Endpoint::from_shared(format!("http://{address}")).unwrap();
        let mut client = tonic::client::Grpc::new(endpoint.connect().await.unwrap());
        client.ready().await.unwrap();
        let (path, codec) = (PathAndQuery::from_static(path), tonic_prost::ProstCodec::default());
        Ok(client.unary(tonic::Request::new(request), path, codec).await?.into_inner())
    })
}
