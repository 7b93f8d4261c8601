//! What a branch serves: one gRPC service for customers, and one for peers.
//!
//! A customer's single operation arrives at `msg_delivery`, and goes through `serve` to the node.

use std::sync::Arc;
use std::time::Instant;

use tonic::{Code, Request, Response, Status};

use super::access::{Caller, withhold};
use super::backup::{self, Backups, Pages};
use super::health::{self, NodeSlot, Trouble};
use super::link::{UPGRADE_ADVICE, checksum, unpack};
use super::node::Node;
use super::{feed, statements};
use crate::bank::{
    self, BankConfig, BranchId, OLDEST_PROTOCOL, Operation, PROTOCOL, Parcel, ProblemKind, SHARED,
    Withdrawals,
};
use crate::grpc::Holder;
use crate::grpc::proto::{self, bank_system_server::BankSystem, peer_server::Peer};
use crate::grpc::status::timeout;
use crate::wire;

/// Both services. They are up before the branch has read its disk, and turn calls away until then.
pub(super) struct BankService {
    id: BranchId,
    config: BankConfig,
    checksum: u32,
    uses_tls: bool,
    backups: Backups,
    pub node: NodeSlot,
}

impl BankService {
    pub fn new(id: BranchId, config: BankConfig, uses_tls: bool) -> Self {
        Self {
            id,
            checksum: checksum(&config),
            config,
            uses_tls,
            backups: Backups::new(),
            node: NodeSlot::default(),
        }
    }

    fn node(&self) -> Result<&Arc<Node>, Status> {
        self.node
            .get()
            .ok_or_else(|| ProblemKind::Behind.because(Trouble::Starting.to_string()).into())
    }

    /// Checks what the caller may do, and asks the node. The outer error means that the branch is
    /// not running. The inner one is the problem with this request.
    async fn serve(
        &self,
        caller: &Caller,
        request: Result<bank::Request, String>,
    ) -> Result<bank::Response, Status> {
        let node = self.node()?;
        let is_probe = request.as_ref().is_ok_and(bank::Request::is_probe);
        let timed =
            node.metrics.as_ref().filter(|_| !is_probe).map(|metrics| (metrics, Instant::now()));
        let allowed = request
            .map_err(|fault| ProblemKind::Invalid.because(fault))
            .and_then(|request| Ok((caller.check_operations(&request.operations)?, request)));
        let response = match allowed {
            Ok((foreign, mut request)) => {
                let holder = caller.holder();
                let ids = request.operations.iter_mut().filter_map(Operation::payment_id_mut);
                ids.for_each(|id| id.set_holder(holder));
                let response = node.request(request).await;
                let mut response =
                    response.ok_or_else(|| Status::unavailable("the branch stopped"))?;
                response.iter_mut().for_each(|reply| withhold(&mut reply.answers, &foreign));
                response
            }
            Err(problem) => Err(problem),
        };
        timed.iter().for_each(|(metrics, began)| metrics.answered(&response, began.elapsed()));
        Ok(response)
    }

    /// Refuses a peer that is not who it says, or that does not mean this branch of this bank.
    fn admit(&self, call: &Request<proto::Bundle>) -> Result<(), Status> {
        let bundle = call.get_ref();
        let from = BranchId(bundle.from);
        let is_proven = || {
            call.peer_certs().is_some_and(|chain| {
                chain.first().is_some_and(|own| Holder::Branch(from).holds(own))
            })
        };
        if self.uses_tls && !is_proven() {
            return Err(Status::permission_denied(format!(
                "the caller's certificate is not that of branch {from}"
            )));
        }
        if !(OLDEST_PROTOCOL..=PROTOCOL).contains(&bundle.protocol) {
            return Err(Status::failed_precondition(format!(
                "it speaks protocol {OLDEST_PROTOCOL} to {PROTOCOL}, not {}. {UPGRADE_ADVICE}",
                bundle.protocol
            )));
        }
        if bundle.to != self.id.0 {
            return Err(Status::failed_precondition(format!(
                "that address belongs to branch {}",
                self.id
            )));
        }
        if bundle.config != self.checksum {
            let reason =
                "the branches differ in bank id, membership, opening balance or withdrawal mode";
            return Err(Status::with_details(
                Code::FailedPrecondition,
                reason,
                self.config.identity().into(),
            ));
        }
        Ok(())
    }
}

#[tonic::async_trait]
impl BankSystem for BankService {
    async fn msg_delivery(
        &self,
        call: Request<proto::MsgDeliveryRequest>,
    ) -> Result<Response<proto::MsgDeliveryReply>, Status> {
        let (metadata, extensions, message) = call.into_parts();
        let request = wire::read_single(message, timeout(&metadata));
        let interface = request.as_ref().map_or("", |request| request.operations[0].interface());
        let response = match self.node() {
            Ok(_) => self.serve(&Caller::of(&extensions), request).await?,
            // The course's client retries after the result "failed", and not after a gRPC error.
            Err(status) => Err(ProblemKind::Behind.because(status.message())),
        };
        Ok(Response::new(wire::single_reply(interface, response)?))
    }

    async fn batch(
        &self,
        call: Request<proto::BatchRequest>,
    ) -> Result<Response<proto::BatchReply>, Status> {
        let (metadata, extensions, message) = call.into_parts();
        Ok(Response::new(wire::batch_reply(
            &self
                .serve(&Caller::of(&extensions), wire::read_batch(message, timeout(&metadata)))
                .await??,
        )))
    }

    async fn resolve(
        &self,
        call: Request<proto::BatchRequest>,
    ) -> Result<Response<proto::BatchReply>, Status> {
        let (metadata, extensions, message) = call.into_parts();
        let request = wire::read_resolve(message, timeout(&metadata));
        let reply = self.serve(&Caller::of(&extensions), request).await??;
        Ok(Response::new(wire::batch_reply(&reply)))
    }

    async fn probe(
        &self,
        call: Request<proto::Session>,
    ) -> Result<Response<proto::Receipt>, Status> {
        let (metadata, extensions, message) = call.into_parts();
        let reply = self
            .serve(
                &Caller::of(&extensions),
                wire::read_session(message, Vec::new(), timeout(&metadata)),
            )
            .await??;
        Ok(Response::new(wire::receipt(&reply).unwrap_or_default()))
    }

    type BackupStream = Pages;

    async fn backup(&self, call: Request<proto::BackupRequest>) -> Result<Response<Pages>, Status> {
        let sequel = call.get_ref().sequel();
        self.backups.begin(self.node()?, &self.config, sequel).await.map(Response::new)
    }

    type JournalStream = Pages;

    async fn journal(
        &self,
        call: Request<proto::JournalRequest>,
    ) -> Result<Response<Pages>, Status> {
        backup::journal(self.node()?, &self.config, call.into_inner()).await.map(Response::new)
    }

    async fn change(
        &self,
        call: Request<proto::ChangeRequest>,
    ) -> Result<Response<proto::ChangeReply>, Status> {
        let change = wire::read_change(call.into_inner());
        let change = change.map_err(|fault| ProblemKind::Invalid.because(fault))?;
        let response = self.node()?.change(&change).await;
        response.ok_or_else(|| Status::unavailable("the branch stopped"))??;
        Ok(Response::new(proto::ChangeReply {}))
    }

    async fn statement(
        &self,
        call: Request<proto::StatementRequest>,
    ) -> Result<Response<proto::StatementReply>, Status> {
        statements::statement(self.node()?, call).await.map(Response::new)
    }

    async fn accounts(
        &self,
        call: Request<proto::AccountsRequest>,
    ) -> Result<Response<proto::AccountsReply>, Status> {
        statements::accounts(self.node()?, call).await.map(Response::new)
    }

    async fn feed(
        &self,
        call: Request<proto::FeedRequest>,
    ) -> Result<Response<proto::FeedReply>, Status> {
        let caller = Caller::of(call.extensions());
        feed::page(self.node()?, &self.config, &caller, &call.get_ref().cursor)
            .await
            .map(Response::new)
    }

    async fn status(
        &self,
        call: Request<proto::StatusRequest>,
    ) -> Result<Response<proto::StatusReply>, Status> {
        let account = Some(call.get_ref().account.as_str()).filter(|name| !name.is_empty());
        let (account, caller) = (account.map_or(SHARED, Into::into), Caller::of(call.extensions()));
        caller.check_account(&account)?;
        let status = health::status(&self.node, &account).await?;
        let links = &self.node()?.links;
        let has_rights = self.config.withdrawals == Withdrawals::Escrow;
        let insight = wire::insight(&status);
        let for_anyone = proto::StatusReply {
            applied: wire::vector(&status.applied),
            balance: status.balance.to_string(),
            rights: if has_rights { status.rights.to_string() } else { String::new() },
            recovering: status.recovering && has_rights,
            bank: wire::bank(self.config.id),
            branch: Some(self.id.0),
            version: env!("CARGO_PKG_VERSION").into(),
            look_alikes: (status.look_alikes.into_iter())
                .filter(|name| caller.check_account(name).is_ok())
                .map(Into::into)
                .collect(),
            left: (insight.roster.iter())
                .filter(|member| member.stage() == proto::member::Stage::Left)
                .map(|member| member.branch)
                .collect(),
            ..Default::default()
        };
        if caller.is_private() {
            return Ok(Response::new(for_anyone));
        }
        Ok(Response::new(proto::StatusReply {
            held: status.waiting as u64,
            refusals: [links.refusals(), status.troubles].concat(),
            unreachable: links.unreachable().into_iter().map(|peer| peer.0).collect(),
            insight: Some(insight),
            ..for_anyone
        }))
    }
}

#[tonic::async_trait]
impl Peer for BankService {
    async fn deliver(
        &self,
        call: Request<proto::Bundle>,
    ) -> Result<Response<proto::Delivered>, Status> {
        self.admit(&call)?;
        let proto::Bundle { from, envelopes, framed, newest, .. } = call.into_inner();
        let envelopes = unpack(BranchId(from), &Parcel { plain: envelopes, framed }, newest)?;
        let answers = self.node()?.deliver(BranchId(from), envelopes).await;
        let Parcel { plain, framed } = answers.map_err(Status::resource_exhausted)?;
        Ok(Response::new(proto::Delivered { envelopes: plain, framed, newest: PROTOCOL }))
    }
}
