//! The bytes of a backup, in a file and on the wire.
//!
//! A backup begins with `SBBACKUP` and the format (4 bytes). Parts follow, numbered from 1. Each has
//! its length (4 bytes), a checksum (4 bytes) and its data. The checksum is the CRC-32 of the part's
//! number (8 bytes) and its data. All numbers are little-endian. The first part is a `BackupHead` of
//! `proto/store.proto`, the next ones are `Page`s of about 256 KiB, and an empty one ends this
//! *snapshot*. That is all of format 1. In format 2 the journal follows, as `Commit`s from the
//! latest back, and another empty part.

use std::collections::VecDeque;
use std::iter;

use prost::Message;

use crate::bank::state::Ledger;
use crate::bank::{Backup, BankConfig, BankId, BranchId, Sizes, Withdrawals};
use crate::encoding::proto;

const MAGIC: &[u8; 8] = b"SBBACKUP";
const FORMAT: u32 = 2;
/// No part is larger, so a longer one is damage and not a reason to wait for more.
pub(crate) const PART_BYTES: usize = 64 << 20;

/// Why bytes are no backup that can be used.
#[derive(Debug, PartialEq, thiserror::Error)]
pub(crate) enum Unusable {
    #[error("it is not a backup of a bank: `launcher backup` writes one")]
    Other,
    #[error("the backup has format {0}, and this program reads formats 1 to {FORMAT}")]
    Format(u32),
    #[error("the backup is damaged: part {0} {1}")]
    Damaged(u64, &'static str),
    #[error("the backup is damaged: it is cut short in part {0}")]
    CutShort(u64),
    #[error("the backup is damaged: there are bytes after its end")]
    Trailing,
}

/// The parts of a snapshot, each of which is encoded only when it is asked for.
pub(crate) fn snapshot_parts(backup: Backup) -> impl Iterator<Item = Vec<u8>> + Send {
    let Backup { config, cluster_id, sources, contents, ledger, .. } = backup;
    let head = proto::BackupHead {
        branches: config.branches.iter().map(|branch| branch.0).collect(),
        opening: Some(config.opening.into()),
        local_withdrawals: config.withdrawals == Withdrawals::Local,
        bank: config.id.map(|id| id.0.into()),
        cluster_id,
        sources: sources.iter().map(|branch| branch.0).collect(),
        contents: Some((&contents).into()),
    };
    let pages = ledger.into_pages(Sizes::NORMAL.page);
    let pages = pages.map(|page| proto::Page::from(&page).encode_to_vec());
    iter::once(head.encode_to_vec()).chain(pages).chain([Vec::new()])
}

/// Turns one part after another into the bytes of a backup.
#[derive(Default)]
pub(crate) struct Encoder {
    parts: u64,
}

impl Encoder {
    pub fn frame(&mut self, data: &[u8]) -> Vec<u8> {
        let start =
            if self.parts == 0 { [&MAGIC[..], &FORMAT.to_le_bytes()].concat() } else { Vec::new() };
        self.parts += 1;
        let length = data.len() as u32;
        [&start[..], &length.to_le_bytes(), &checksum(self.parts, data).to_le_bytes(), data]
            .concat()
    }
}

/// With its number in it, a part that is missing, doubled or moved is noticed too.
fn checksum(number: u64, data: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&number.to_le_bytes());
    hasher.update(data);
    hasher.finalize()
}

/// Reads a backup from pieces of any size.
#[derive(Default)]
pub(crate) struct Decoder {
    unread: Vec<u8>,
    /// The number of the next part, or 0 before the format is known.
    next: u64,
    backup: Option<Backup>,
    has_snapshot: bool,
    /// The parts after the snapshot that have not been taken, with their numbers.
    later: VecDeque<(u64, Vec<u8>)>,
    /// How many empty parts are still to come.
    ends: u32,
}

impl Decoder {
    pub fn push(&mut self, bytes: &[u8]) -> Result<(), Unusable> {
        self.unread.extend_from_slice(bytes);
        while !self.has_ended()
            && let Some(used) = if self.next == 0 { self.read_format()? } else { self.read_part()? }
        {
            self.unread.drain(..used);
            self.next += 1;
        }
        if self.has_ended() && !self.unread.is_empty() { Err(Unusable::Trailing) } else { Ok(()) }
    }

    /// The snapshot, once all of it has come.
    pub fn take_snapshot(&mut self) -> Option<Backup> {
        self.backup.take_if(|_| self.has_snapshot)
    }

    /// The next part after the snapshot, with its number, if one has come.
    pub fn take_part(&mut self) -> Option<(u64, Vec<u8>)> {
        self.later.pop_front()
    }

    /// There are no more bytes.
    pub fn finish(&self) -> Result<(), Unusable> {
        if self.has_ended() { Ok(()) } else { Err(self.why_not_whole()) }
    }

    pub fn why_not_whole(&self) -> Unusable {
        if self.next == 0 { Unusable::Other } else { Unusable::CutShort(self.next) }
    }

    fn has_ended(&self) -> bool {
        self.has_snapshot && self.ends == 0
    }

    /// Returns how many bytes it used, or `None` if it needs more.
    fn read_format(&mut self) -> Result<Option<usize>, Unusable> {
        self.ends = match self.number_at(MAGIC.len()) {
            None => return Ok(None),
            Some(_) if !self.unread.starts_with(MAGIC) => return Err(Unusable::Other),
            Some(1) => 1,
            Some(FORMAT) => 2,
            Some(other) => return Err(Unusable::Format(other)),
        };
        Ok(Some(MAGIC.len() + 4))
    }

    /// The same.
    fn read_part(&mut self) -> Result<Option<usize>, Unusable> {
        let Some((length, sum)) = self.number_at(0).zip(self.number_at(4)) else { return Ok(None) };
        let (length, number) = (length as usize, self.next);
        if length > PART_BYTES {
            return Err(Unusable::Damaged(number, "has an impossible length"));
        }
        let Some(data) = self.unread.get(8..8 + length) else { return Ok(None) };
        if checksum(number, data) != sum {
            return Err(Unusable::Damaged(number, "does not match its checksum"));
        }
        let unreadable = |_| Unusable::Damaged(number, "cannot be decoded");
        match &mut self.backup {
            _ if number > 1 && data.is_empty() => {
                (self.has_snapshot, self.ends) = (true, self.ends - 1)
            }
            _ if self.has_snapshot => self.later.push_back((number, data.to_vec())),
            None => self.backup = Some(begin(Message::decode(data).map_err(unreadable)?)),
            Some(backup) => {
                backup.ledger.restore(proto::Page::decode(data).map_err(unreadable)?.into());
            }
        }
        Ok(Some(8 + length))
    }

    fn number_at(&self, offset: usize) -> Option<u32> {
        Some(u32::from_le_bytes(*self.unread.get(offset..)?.first_chunk()?))
    }
}

/// A backup as yet without its accounts.
fn begin(head: proto::BackupHead) -> Backup {
    let config = BankConfig::new(
        head.branches.into_iter().map(BranchId).collect(),
        head.opening.unwrap_or_default().into(),
        if head.local_withdrawals { Withdrawals::Local } else { Withdrawals::Escrow },
        head.bank.map(|id| BankId(id.into())),
    );
    Backup {
        holders: Vec::new(),
        cluster_id: head.cluster_id,
        sources: head.sources.into_iter().map(BranchId).collect(),
        contents: head.contents.unwrap_or_default().into(),
        ledger: Ledger::new(config.opening),
        config,
    }
}
