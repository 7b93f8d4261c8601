//! Answering with a page of a statement, or of the list of accounts.
//!
//! The branch serves each as a query, and hands out a snapshot of the ledger with the answer. The
//! rest is done beside it: only fetching one stored commit at a time makes a new commit wait.

use tonic::Status;
use tonic::metadata::MetadataMap;

use super::access::Caller;
use super::node::Node;
use crate::bank::state::{Gaps, Ledger};
use crate::bank::{
    Money, Operation, Period, ProblemKind, Reply, Request, RequestKind, SHARED, Text, Time, Walk,
    encode,
};
use crate::causal::Origin;
use crate::grpc::proto;
use crate::grpc::status::timeout;
use crate::wire;

const PAGE_LINES: usize = 1_000;
const PAGE_ACCOUNTS: usize = 10_000;

pub(super) async fn statement(
    node: &Node,
    call: tonic::Request<proto::StatementRequest>,
) -> Result<proto::StatementReply, Status> {
    let (metadata, extensions, request) = call.into_parts();
    let account = if request.account.is_empty() { SHARED } else { request.account.into() };
    let caller = Caller::of(&extensions);
    caller.check_account(&account)?;
    let (reply, (ledger, gaps)) = query(node, account.clone(), request.session, &metadata).await?;
    let life = reply.stamp.map(|stamp| stamp.origin);
    let walk = if request.cursor.is_empty() {
        let (since, until) = (Time(request.since_us), request.until_us.map(Time));
        Walk::begin(&ledger, &gaps, &account, Period { last: request.last, since, until })
    } else {
        read_cursor(&request.cursor, life, &account)?
    };
    drop(ledger);
    let (mut lines, next) = node.journal.statement(account.clone(), walk, PAGE_LINES).await?;
    let foreign = lines.iter_mut().filter(|line| !caller.sees_ids_of(line.holder));
    foreign.for_each(|line| line.payment_id = None);
    Ok(proto::StatementReply {
        lines: lines.into_iter().map(Into::into).collect(),
        cursor: next.map(|walk| encode(&(life, account, walk))).unwrap_or_default(),
        receipt: wire::receipt(&reply),
        knows_until: true,
        diskless: !node.journal.has_disk,
    })
}

/// Places mean something only to the life that gave them.
fn read_cursor(cursor: &[u8], life: Option<Origin>, account: &Text) -> Result<Walk, Status> {
    // A cursor of version 0.1.1 ends before `until` and `filled`, for which zeros mean none.
    match postcard::from_bytes::<(Option<Origin>, Text, Walk)>(&[cursor, &[0; 3]].concat()) {
        Ok((giver, name, walk)) if giver == life && name == *account => Ok(walk),
        _ => Err(ProblemKind::Invalid
            .because("the cursor is of another account or branch, or the branch has lost its state since: ask for the statement anew")
            .into()),
    }
}

pub(super) async fn accounts(
    node: &Node,
    call: tonic::Request<proto::AccountsRequest>,
) -> Result<proto::AccountsReply, Status> {
    let (metadata, extensions, request) = call.into_parts();
    let (reply, (ledger, _)) = query(node, SHARED, request.session, &metadata).await?;
    let first = Text::from(request.first);
    let entry = |(name, balance): (&Text, Money)| proto::AccountBalance {
        account: name.as_str().into(),
        balance: balance.to_string(),
    };
    let mut accounts: Vec<_> = match Caller::of(&extensions).accounts() {
        None => {
            ledger.balances_without(first, |_| false).take(PAGE_ACCOUNTS + 1).map(entry).collect()
        }
        Some(own) => (own.range(first..).take(PAGE_ACCOUNTS + 1))
            .map(|name| entry((name, ledger.balance(name))))
            .collect(),
    };
    let next = accounts.drain(accounts.len().min(PAGE_ACCOUNTS)..).next();
    let next = next.map(|entry| entry.account).unwrap_or_default();
    Ok(proto::AccountsReply { accounts, next, receipt: wire::receipt(&reply) })
}

/// Has the branch answer a query, and gives the ledger that it answered from. All of that is stored.
async fn query(
    node: &Node,
    account: Text,
    session: Option<proto::Session>,
    metadata: &MetadataMap,
) -> Result<(Reply, (Ledger, Gaps)), Status> {
    let operations = vec![Operation::Query { account }];
    let request = wire::read_session(session.unwrap_or_default(), operations, timeout(metadata))
        .map_err(|fault| ProblemKind::Invalid.because(fault))?;
    let response = node.request(Request { kind: RequestKind::Snapshot, ..request }).await;
    let mut reply = response.ok_or_else(|| Status::unavailable("the branch stopped"))??;
    let ledger = reply.ledger.take().ok_or_else(|| Status::internal("the reply has no ledger"))?;
    Ok((reply, *ledger))
}
