//! The benchmark's yardstick: a tonic server that answers `MsgDelivery` and does nothing.
//!
//! Our load shares the cores, and so holds the baseline back too. h2load costs less. Run one of these
//! for each branch at once, and then all against `launcher bench --serve-baseline 127.0.0.1:5000`:
//!
//! ```text
//! printf '\0\0\0\0\x07\x0a\x05query' > query.bin
//! h2load -D 2 -c 1 -m 21 -d query.bin -H 'content-type: application/grpc' -H 'te: trailers' \
//!     http://127.0.0.1:5000/client_centric_consistency.BankSystem/MsgDelivery
//! ```

use std::net::SocketAddr;

use tonic::{Request, Response, Status};

use crate::grpc::proto::{
    self, bank_system_server::BankSystem, bank_system_server::BankSystemServer,
};
use crate::grpc::{StartError, transport};

struct Baseline;

#[tonic::async_trait]
impl BankSystem for Baseline {
    async fn msg_delivery(
        &self,
        call: Request<proto::MsgDeliveryRequest>,
    ) -> Result<Response<proto::MsgDeliveryReply>, Status> {
        let interface = call.into_inner().interface;
        Ok(Response::new(proto::MsgDeliveryReply {
            interface,
            result: "success".into(),
            money: "0".into(),
            ..Default::default()
        }))
    }

    async fn batch(
        &self,
        _: Request<proto::BatchRequest>,
    ) -> Result<Response<proto::BatchReply>, Status> {
        Err(Status::unimplemented("only MsgDelivery"))
    }

    async fn resolve(
        &self,
        _: Request<proto::BatchRequest>,
    ) -> Result<Response<proto::BatchReply>, Status> {
        Err(Status::unimplemented("only MsgDelivery"))
    }

    async fn probe(&self, _: Request<proto::Session>) -> Result<Response<proto::Receipt>, Status> {
        Err(Status::unimplemented("only MsgDelivery"))
    }

    type BackupStream = tokio_stream::Empty<Result<proto::BackupPage, Status>>;

    async fn backup(
        &self,
        _: Request<proto::BackupRequest>,
    ) -> Result<Response<Self::BackupStream>, Status> {
        Err(Status::unimplemented("only MsgDelivery"))
    }

    type JournalStream = Self::BackupStream;

    async fn journal(
        &self,
        _: Request<proto::JournalRequest>,
    ) -> Result<Response<Self::JournalStream>, Status> {
        Err(Status::unimplemented("only MsgDelivery"))
    }

    async fn statement(
        &self,
        _: Request<proto::StatementRequest>,
    ) -> Result<Response<proto::StatementReply>, Status> {
        Err(Status::unimplemented("only MsgDelivery"))
    }

    async fn accounts(
        &self,
        _: Request<proto::AccountsRequest>,
    ) -> Result<Response<proto::AccountsReply>, Status> {
        Err(Status::unimplemented("only MsgDelivery"))
    }

    async fn feed(
        &self,
        _: Request<proto::FeedRequest>,
    ) -> Result<Response<proto::FeedReply>, Status> {
        Err(Status::unimplemented("only MsgDelivery"))
    }

    async fn status(
        &self,
        _: Request<proto::StatusRequest>,
    ) -> Result<Response<proto::StatusReply>, Status> {
        Err(Status::unimplemented("only MsgDelivery"))
    }

    async fn change(
        &self,
        _: Request<proto::ChangeRequest>,
    ) -> Result<Response<proto::ChangeReply>, Status> {
        Err(Status::unimplemented("only MsgDelivery"))
    }
}

/// Serves until the runtime ends. Returns the address.
pub(crate) async fn start(listen: SocketAddr) -> Result<SocketAddr, StartError> {
    let (listener, address) = transport::bind(listen).await?;
    let (incoming, accepting) = transport::plain("Baseline".into(), listener);
    tokio::spawn(accepting);
    tokio::spawn(
        transport::builder()
            .add_service(BankSystemServer::new(Baseline))
            .serve_with_incoming(incoming),
    );
    Ok(address)
}
