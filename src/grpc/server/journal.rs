//! The store as statements read it, in turn with the thread that commits.

use std::sync::{Arc, Mutex};

use tonic::Status;

use crate::bank::{StatementLine, Text, Walk};
use crate::encoding::read_statement;
use crate::grpc::lock;
use crate::store::{Cause, Store};

#[derive(Clone)]
pub(super) struct Journal {
    /// Empty without a disk, and once the branch has stopped.
    pub store: Arc<Mutex<Option<Store>>>,
    pub has_disk: bool,
    /// One page is read at a time, so that statements take one core at most.
    turn: Arc<tokio::sync::Mutex<()>>,
}

impl Journal {
    pub fn new(store: Option<Store>) -> Self {
        Self { has_disk: store.is_some(), store: Arc::new(Mutex::new(store)), turn: Arc::default() }
    }

    /// The next page of a walk, and the walk that goes on from it.
    pub async fn statement(
        &self,
        account: Text,
        walk: Walk,
        most_lines: usize,
    ) -> Result<(Vec<StatementLine>, Option<Walk>), Status> {
        let (journal, turn) = (self.clone(), self.turn.clone().lock_owned().await);
        let reading = tokio::task::spawn_blocking(move || {
            let _held_until_read = turn;
            read_statement(&account, walk, most_lines, |place| match &*lock(&journal.store) {
                Some(store) => store.commit_at(place),
                None if journal.has_disk => {
                    Err(Cause::Io(std::io::Error::other("the branch has stopped")))
                }
                None => Ok(None),
            })
        });
        match reading.await.map_err(|_| Status::unavailable("the branch stopped"))? {
            Ok(page) => Ok(page),
            Err(Cause::Damaged(fault)) => Err(Status::failed_precondition(format!(
                "a past write is damaged on the branch's disk ({fault}): ask for a shorter statement, or at another branch"
            ))),
            Err(cause) => Err(Status::unavailable(cause.to_string())),
        }
    }
}
