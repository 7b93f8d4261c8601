//! The one row that says whose a directory is, and where its checkpoint lies.

use std::ops::Range;

use prost::Message;
use rusqlite::Connection;

use super::error::Cause;
use super::rows::Table;
use crate::bank::{BankConfig, BankId, BranchId, Withdrawals};
use crate::encoding::proto;

pub(super) struct Identity {
    pub branch: BranchId,
    pub config: BankConfig,
}

impl Identity {
    /// Refuses a directory that has another identity than this.
    pub fn check(&self, stored: &Self) -> Result<(), Cause> {
        let Self { branch, config } = self;
        if stored.branch != *branch {
            Err(Cause::Foreign(format!(
                "belongs to branch {}, not to branch {branch}",
                stored.branch
            )))
        } else if stored.config != *config {
            let differences = stored.config.differences("in the directory", config, "in this run");
            Err(Cause::Foreign(format!("belongs to another bank: {differences}")))
        } else {
            Ok(())
        }
    }
}

/// Where a checkpoint lies.
#[derive(Clone, Debug, Default)]
pub(super) struct Checkpoint {
    /// The positions of its slices.
    pub slices: Range<i64>,
    /// The position of the last commit that it includes.
    pub last_commit: i64,
}

/// Finds the checkpoint of a directory, which must be that of `expected`.
pub(super) fn read(database: &Connection, expected: &Identity) -> Result<Checkpoint, Cause> {
    let mut head = proto::Head::default();
    Table::Head.read(database, 0, Some(1), |bytes| Ok(head.merge(bytes)?))?;
    let config = BankConfig::new(
        head.branches.into_iter().map(BranchId).collect(),
        head.opening.unwrap_or_default().into(),
        if head.local_withdrawals { Withdrawals::Local } else { Withdrawals::Escrow },
        head.bank.map(|id| BankId(id.into())),
    );
    expected.check(&Identity { branch: BranchId(head.branch), config })?;
    Ok(Checkpoint { slices: head.first_slice..head.end_slice, last_commit: head.last_commit })
}

/// Makes a checkpoint the one that counts.
pub(super) fn write(
    database: &Connection,
    identity: &Identity,
    checkpoint: &Checkpoint,
) -> rusqlite::Result<()> {
    let BankConfig { founders, opening, withdrawals, id, .. } = &identity.config;
    let head = proto::Head {
        branch: identity.branch.0,
        branches: founders.iter().map(|branch| branch.0).collect(),
        opening: Some((*opening).into()),
        local_withdrawals: *withdrawals == Withdrawals::Local,
        bank: id.map(|id| id.0.into()),
        first_slice: checkpoint.slices.start,
        end_slice: checkpoint.slices.end,
        last_commit: checkpoint.last_commit,
    };
    Table::Head.write(database, 0, &head.encode_to_vec())
}
