use std::io::Cursor;
use std::path::Path;

use super::format::Unusable;
use super::{BackupError, Encoder, Reader, restore, snapshot_parts};
use crate::bank::state::{Change, Entry};
use crate::bank::{Backup, BankConfig, BranchId, Operation, State, Text, Time, Withdrawals};
use crate::causal::{Origin, Rank, Write, WriteId};
use crate::encoding::encode_writes;

fn backup(accounts: i64) -> Backup {
    let branches = [BranchId(1), BranchId(2)].into();
    let config = BankConfig::new(branches, 9.into(), Withdrawals::Escrow, None);
    let origin = Origin::new(1, 7);
    let mut backup = Backup::of(&config, &State::founding(&config, origin));
    for number in 1..=accounts {
        let account = Text::from(format!("account {number}"));
        let (key, value) = ("owner".into(), account.clone());
        let rank = Rank { number: number as u64, origin };
        backup.ledger.apply(&Operation::Set { account: account.clone(), key, value }, rank, 0);
        backup.ledger.apply(
            &Operation::Deposit { account, money: number.into(), reference: None },
            rank,
            0,
        );
    }
    backup.contents.applied.insert(WriteId { origin, sequence: 9 });
    backup
}

/// With a part of the journal for each of these writes.
fn encode(backup: Backup, journal: &[u64]) -> Vec<Vec<u8>> {
    let commit = |&sequence| {
        let operation =
            Operation::Deposit { account: "a".into(), money: 1.into(), reference: None };
        let payload = Change { operation, time: Time(0), previous: 0, start: 0 };
        let id = WriteId { origin: Origin::new(1, 7), sequence };
        let write = Write { id, number: sequence, after: Default::default(), payload };
        encode_writes(&[(write, Entry::default())])
    };
    let parts = snapshot_parts(backup).chain(journal.iter().map(commit)).chain([Vec::new()]);
    let mut encoder = Encoder::default();
    parts.map(|part| encoder.frame(&part)).collect()
}

fn open(bytes: &[u8]) -> Result<(Backup, Reader), BackupError> {
    Reader::of(Cursor::new(bytes.to_vec()), Path::new("b"))
}

fn decode(bytes: &[u8]) -> Result<Backup, Unusable> {
    match open(bytes).and_then(|(backup, journal)| journal.finish().map(|_| backup)) {
        Err(BackupError::Unusable(_, cause)) => Err(cause),
        read => Ok(read.unwrap()),
    }
}

#[test]
fn a_journal_that_passes_over_a_write_is_refused_and_its_restore_leaves_nothing() {
    let directory = tempfile::tempdir().unwrap();
    let (backup, mut journal) = open(&encode(backup(1), &[9, 8, 6]).concat()).unwrap();
    let error = restore((&backup, &mut journal), &backup.config, 5, &directory.path().join("a/b"));
    assert!(error.unwrap_err().to_string().contains("part 6 has writes out of order"));
    assert_eq!(directory.path().read_dir().unwrap().count(), 0);
}

#[test]
fn a_large_backup_reads_back_whole_and_misses_any_of_its_parts() {
    let backup = backup(10_000);
    let parts = encode(backup.clone(), &[9]);
    assert!(parts.len() > 5, "the accounts are paged");
    let read = decode(&parts.concat()).unwrap();
    assert_eq!((read.ledger.view(), read.missing()), (backup.ledger.view(), vec![BranchId(2)]));
    let without_a_page = [&parts[..2], &parts[3..]].concat().concat();
    assert!(matches!(decode(&without_a_page), Err(Unusable::Damaged(3, _))));
}

#[test]
fn any_changed_bit_and_any_other_length_is_refused() {
    let bytes = encode(backup(2), &[9, 8]).concat();
    for at in 0..bytes.len() {
        assert!(decode(&bytes[..at]).is_err(), "cut at {at}");
        for bit in 0..8 {
            let mut changed = bytes.clone();
            changed[at] ^= 1 << bit;
            assert!(decode(&changed).is_err(), "bit {bit} of byte {at}");
        }
    }
    assert_eq!(decode(&[&bytes[..], &[0]].concat()).err(), Some(Unusable::Trailing));
}

#[test]
fn an_overdrawn_backup_is_restored_only_without_escrow() {
    let (mut backup, directory) = (backup(1), tempfile::tempdir().unwrap());
    let withdrawal =
        Operation::Withdraw { account: "account 1".into(), money: 3.into(), reference: None };
    backup.ledger.apply(&withdrawal, Rank { number: 2, origin: Origin::new(2, 7) }, 0);
    let (backup, mut journal) = open(&encode(backup, &[]).concat()).unwrap();
    let error = restore((&backup, &mut journal), &backup.config, 5, directory.path());
    let error = error.unwrap_err().to_string();
    assert!(error.contains("account 1 has a balance of -2"), "{error}");
    assert_eq!(directory.path().read_dir().unwrap().count(), 0);
    let local = BankConfig { withdrawals: Withdrawals::Local, ..backup.config.clone() };
    restore((&backup, &mut journal), &local, 5, directory.path()).unwrap();
}
