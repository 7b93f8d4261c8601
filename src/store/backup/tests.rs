use super::{Decoder, Unusable, encode, restore};
use crate::bank::{Backup, BankConfig, BranchId, Operation, State, Text, Withdrawals};
use crate::causal::{Origin, Rank};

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
    backup
}

fn decode(bytes: &[u8]) -> Result<Backup, Unusable> {
    let mut decoder = Decoder::default();
    bytes.chunks(1_000).try_for_each(|piece| decoder.push(piece))?;
    decoder.finish()
}

#[test]
fn a_large_backup_reads_back_whole_and_misses_any_of_its_parts() {
    let backup = backup(10_000);
    let parts: Vec<_> = encode(backup.clone()).collect();
    assert!(parts.len() > 5, "the accounts are paged");
    let read = decode(&parts.concat()).unwrap();
    assert_eq!((read.ledger.view(), read.missing()), (backup.ledger.view(), vec![BranchId(2)]));
    let without_a_page = [&parts[..3], &parts[4..]].concat().concat();
    assert!(matches!(decode(&without_a_page), Err(Unusable::Damaged(3, _))));
}

#[test]
fn any_changed_bit_and_any_other_length_is_refused() {
    let bytes = encode(backup(2)).collect::<Vec<_>>().concat();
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
    let error = restore(&backup, &backup.config, 5, directory.path()).unwrap_err().to_string();
    assert!(error.contains("account 1 has a balance of -2"), "{error}");
    assert_eq!(directory.path().read_dir().unwrap().count(), 0);
    let local = BankConfig { withdrawals: Withdrawals::Local, ..backup.config.clone() };
    restore(&backup, &local, 5, directory.path()).unwrap();
}
