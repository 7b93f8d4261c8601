//! The store as statements, feeds and peers read it, in turn with the thread that commits.

use std::sync::{Arc, Mutex};

use tonic::Status;

use crate::bank::journal::{Commit, Reading, Rewinding, Stop};
use crate::bank::state::{Place, Span};
use crate::bank::{Sizes, StatementLine, Text, Walk};
use crate::causal::VersionVector;
use crate::encoding::{decode_writes_at, read_statement};
use crate::grpc::lock;
use crate::store::{Cause, Store};

#[derive(Clone)]
pub(super) struct Journal {
    /// Empty without a disk, and once the branch has stopped.
    pub store: Arc<Mutex<Option<Store>>>,
    pub has_disk: bool,
    /// One page is read at a time, so that readers take one core at most.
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
        self.in_turn(move |it| {
            let find = |wanted: &_| it.with_store(|store| store.find(&account, wanted));
            read_statement(&account, walk, most_lines, find)
        })
        .await
    }

    pub async fn read(&self, mut reading: Reading) -> Result<(Commit, Stop), Status> {
        self.in_turn(move |it| reading.read(|place| it.writes_at(place))).await
    }

    /// The next page, and whether there may be another.
    pub async fn rewind(&self, reading: &mut Rewinding) -> Result<(Commit, bool), Status> {
        let mut copy = reading.clone();
        let page;
        (page, *reading) =
            self.in_turn(move |it| Ok((copy.read(|at| it.writes_at(at))?, copy))).await?;
        Ok(page)
    }

    /// Those of the branch's `writes` that come before the part of the journal that has no gap.
    pub async fn beginning(&self, writes: VersionVector) -> Result<VersionVector, Status> {
        let all = Span { from: VersionVector::default(), to: writes.clone() };
        let Some(mut reading) = Rewinding::begin(all, &writes, 16 * Sizes::NORMAL.page) else {
            return Ok(writes);
        };
        while self.rewind(&mut reading).await?.1 {}
        Ok(reading.span.to)
    }

    fn writes_at(&self, place: Place) -> Result<Commit, Cause> {
        // Rows before the first write have the place 0.
        let commit = self.with_store(|store| store.commit_at(place.max(1)))?;
        Ok(decode_writes_at(&commit.unwrap_or_default(), place)?)
    }

    fn with_store(
        &self,
        read: impl FnOnce(&Store) -> Result<Option<Vec<u8>>, Cause>,
    ) -> Result<Option<Vec<u8>>, Cause> {
        match &*lock(&self.store) {
            Some(store) => read(store),
            None if self.has_disk => {
                Err(Cause::Io(std::io::Error::other("the branch has stopped")))
            }
            None => Ok(None),
        }
    }

    async fn in_turn<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Self) -> Result<T, Cause> + Send + 'static,
    ) -> Result<T, Status> {
        let (journal, turn) = (self.clone(), self.turn.clone().lock_owned().await);
        let reading = tokio::task::spawn_blocking(move || {
            let _held_until_read = turn;
            read(&journal)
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
