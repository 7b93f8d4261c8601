//! Fetching a statement or the list of accounts, page by page.
//!
//! To the session each page is a query, so a [`Customer`] chooses the branch, tries again and keeps
//! the token as for any other.

use std::collections::BTreeMap;

use tonic::transport::Channel;

use super::client::Client;
use super::proto::{self, bank_system_client::BankSystemClient};
use super::{now, sleep_until};
use crate::bank::{
    Call, CallError, Customer, Failure, Money, Operation, Outbox, Period, ProblemKind, Reply,
    SHARED, StatementLine, Target,
};
use crate::wire;

/// A whole statement.
pub(crate) struct Statement {
    pub lines: Vec<StatementLine>,
    /// The branch has no disk, so all is brought forward.
    pub is_diskless: bool,
}

type Stub = BankSystemClient<Channel>;
/// What a call for a page gives.
type Fetched<Page> = Result<(Option<proto::Receipt>, Page), CallError>;

impl Client {
    pub async fn statement(
        &self,
        customer: &mut Customer,
        mut target: Target,
        account: &str,
        period: Period,
    ) -> Result<Statement, Failure> {
        let (mut pages, mut cursor) = (Vec::new(), Vec::new());
        loop {
            let request = proto::StatementRequest {
                session: None,
                account: account.into(),
                last: period.last,
                since_us: period.since.0,
                until_us: period.until.map(|time| time.0),
                cursor,
            };
            let fetch = |stub, session| {
                fetch_statement(stub, proto::StatementRequest { session, ..request.clone() })
            };
            let (page, next) = self.read_page("statement", customer, &mut target, fetch).await?;
            pages.push(page.lines);
            if next.is_empty() {
                return Ok(Statement {
                    lines: pages.into_iter().rev().flatten().collect(),
                    ..page
                });
            }
            cursor = next;
        }
    }

    pub async fn accounts(
        &self,
        customer: &mut Customer,
        mut target: Target,
    ) -> Result<BTreeMap<String, Money>, Failure> {
        let (mut accounts, mut first) = (BTreeMap::new(), String::new());
        loop {
            let fetch = |stub, session| {
                fetch_accounts(stub, proto::AccountsRequest { session, first: first.clone() })
            };
            let (page, next) =
                self.read_page("list of accounts", customer, &mut target, fetch).await?;
            accounts.extend(page);
            if next.is_empty() {
                return Ok(accounts);
            }
            first = next;
        }
    }

    /// Gets one page, and sets the `target` to the branch that gave it.
    async fn read_page<Page, Fetching: Future<Output = Fetched<Page>>>(
        &self,
        subject: &'static str,
        customer: &mut Customer,
        target: &mut Target,
        fetch: impl Fn(Stub, Option<proto::Session>) -> Fetching,
    ) -> Result<Page, Failure> {
        let (mut reader, mut outbox, mut page) =
            (customer.stand_in(subject), Outbox::new(false), None);
        reader.begin(now(), *target, vec![Operation::Query { account: SHARED }], &mut outbox);
        let (done, failure) = loop {
            if let Some(result) = reader.take_result() {
                break result;
            } else if let Some(call) = outbox.calls.pop() {
                let result = if call.request.is_probe() {
                    self.call(&call).await
                } else {
                    let fetched = self.call_for_page(call, &fetch).await;
                    fetched.map(|(reply, fetched)| {
                        page = Some(fetched);
                        reply
                    })
                };
                reader.handle_result(now(), result, &mut outbox);
            } else {
                sleep_until(reader.wake()).await;
                reader.handle_timeout(now(), &mut outbox);
            }
        };
        failure.map_or(Ok(()), Err)?;
        *target = Target::Branch(done[0].branch);
        customer.take_token_of(reader);
        Ok(page.expect("a job that did not fail has an answer"))
    }

    async fn call_for_page<Page, Fetching: Future<Output = Fetched<Page>>>(
        &self,
        mut call: Call,
        fetch: impl Fn(Stub, Option<proto::Session>) -> Fetching,
    ) -> Result<(Reply, Page), CallError> {
        // It is no step of the customer's history.
        call.request.attempt = None;
        let fetching = fetch(self.stub(call.branch)?, wire::session(&call.request));
        let fetched = tokio::time::timeout(call.timeout, fetching).await;
        let fetched = fetched.unwrap_or_else(|_| Err(CallError::timed_out()));
        if let Err(CallError::NoReply(_)) = fetched {
            self.routes.hang_up(call.branch);
        }
        let (receipt, page) = fetched.map_err(|error| self.advise(call.branch, error))?;
        let reply = wire::read_reply(receipt, Vec::new())?;
        self.check_answerer(call.branch, &reply)?;
        Ok((Reply { answers: vec![Default::default()], ..reply }, page))
    }
}

async fn fetch_statement(
    mut stub: Stub,
    request: proto::StatementRequest,
) -> Fetched<(Statement, Vec<u8>)> {
    let has_end = request.until_us.is_some();
    let reply = stub.statement(request).await?.into_inner();
    if has_end && !reply.knows_until {
        let why = "its version cannot end a statement at a time: upgrade it";
        return Err(CallError::Problem(ProblemKind::Invalid.because(why)));
    }
    let lines = reply.lines.into_iter().map(wire::read_line).collect::<Result<_, _>>()?;
    Ok((reply.receipt, (Statement { lines, is_diskless: reply.diskless }, reply.cursor)))
}

async fn fetch_accounts(
    mut stub: Stub,
    request: proto::AccountsRequest,
) -> Fetched<(Vec<(String, Money)>, String)> {
    let reply = stub.accounts(request).await?.into_inner();
    let accounts = (reply.accounts.into_iter())
        .map(|entry| Ok((entry.account, wire::read_balance(&entry.balance)?)));
    Ok((reply.receipt, (accounts.collect::<Result<_, CallError>>()?, reply.next)))
}
