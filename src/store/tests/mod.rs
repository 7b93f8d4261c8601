//! Real directories that are written, copied as a kill would leave them, and opened again.

mod checkpoints;
mod damage;
mod migration;
mod statements;

use std::collections::BTreeMap;

use tempfile::TempDir;

use super::*;
use crate::bank::state::{Change, ClaimId, Decision, Remembered};
use crate::bank::{
    BankId, Holder, Money, Operation, PaymentId, Refusal, SHARED, Time, Withdrawals,
};
use crate::causal::Origin;
use crate::encoding::MemoryStore;

const SIZES: Sizes = Sizes { outcomes: 5, ..Sizes::NORMAL };

fn config() -> BankConfig {
    BankConfig::new(
        [1, 2, 3].map(BranchId).into(),
        900.into(),
        Withdrawals::Escrow,
        Some(BankId(u128::MAX / 7)),
    )
}

/// The contents of a directory.
#[derive(Clone, PartialEq)]
struct Files(BTreeMap<String, Vec<u8>>);

impl Files {
    fn of(directory: &Path) -> Self {
        let files = directory.read_dir().unwrap().map(|entry| entry.unwrap());
        let read = |file: fs::DirEntry| {
            (file.file_name().into_string().unwrap(), fs::read(file.path()).unwrap())
        };
        Self(files.map(read).collect())
    }

    fn get(&mut self, name: &str) -> &mut Vec<u8> {
        self.0.get_mut(name).unwrap()
    }

    fn without(mut self, name: &str) -> Self {
        self.0.remove(name);
        self
    }

    /// Starts branch 1 on a copy. If that is refused, the copy must not have changed.
    fn open(&self, config: &BankConfig) -> Result<Running, String> {
        let directory = TempDir::new().unwrap();
        self.0
            .iter()
            .for_each(|(name, bytes)| fs::write(directory.path().join(name), bytes).unwrap());
        let opened = Store::open(directory.path(), BranchId(1), config)
            .and_then(|mut store| Ok((store.load(&SIZES)?, store)));
        match opened {
            Ok((state, store)) => {
                Ok(Running { state: state.expect("it passes for new"), store, directory })
            }
            Err(error) => {
                assert!(Self::of(directory.path()) == *self, "refused, but changed: {error}");
                Err(error.to_string())
            }
        }
    }
}

struct Running {
    state: State,
    store: Store,
    directory: TempDir,
}

impl Running {
    fn new() -> Self {
        let directory = TempDir::new().unwrap();
        let mut store = Store::open(directory.path(), BranchId(1), &config()).unwrap();
        assert!(store.load(&SIZES).unwrap().is_none());
        let state = State::founding(&config(), Origin::new(1, 0xabc));
        store.replace(&state).unwrap();
        Self { state, store, directory }
    }

    fn try_commit(
        &mut self,
        operations: impl IntoIterator<Item = Operation>,
    ) -> Result<(), StoreError> {
        let records: Vec<_> =
            operations.into_iter().map(|it| write(&mut self.state, it, 7)).collect();
        self.store.append(&records)
    }

    /// One commit that sets so many new details of 1 kB.
    fn commit(&mut self, details: u64) {
        let first = self.state.log.applied().count();
        let set = |number: u64| Operation::Set {
            account: SHARED,
            key: number.to_string().into(),
            value: format!("{number:>1000}").into(),
        };
        self.try_commit((first..first + details).map(set)).unwrap();
    }

    fn finish_upkeep(&mut self) {
        while self.store.has_upkeep() {
            self.store.do_upkeep().unwrap();
        }
    }

    /// What `kill -9` would leave.
    fn files(&self) -> Files {
        Files::of(self.directory.path())
    }

    fn stop(self) -> Files {
        drop(self.store);
        Files::of(self.directory.path())
    }
}

fn write(state: &mut State, operation: Operation, start: u32) -> Record {
    let previous = state.pasts.last(state.origin());
    // A second passes with each write.
    let time = Time(1_000_000 * (state.log.applied().count() + 1));
    let write = state.log.draft(Change { operation, time, previous, start });
    Record::Write(write.clone(), state.apply_write(&write, time, &SIZES))
}

/// Every field of a state, but for how its accounts lie in memory.
fn all_of(state: &State) -> String {
    let (mut rest, blank) = (state.clone(), State::blank(&config(), state.origin()));
    let ledger = std::mem::replace(&mut rest.ledger, blank.ledger);
    let rights = std::mem::replace(&mut rest.rights, blank.rights);
    let sums = (ledger.all_money(), ledger.bytes(), state.all_spendable(), rights.sum(BranchId(2)));
    let rights = std::collections::BTreeMap::from_iter(
        rights.into_accounts().map(|it| (it.0, (it.1, it.2))),
    );
    let pages =
        ledger.into_pages(1).filter(|page| page.ids.as_ref().is_none_or(|it| !it.ids.is_empty()));
    let pages = Vec::from_iter(pages);
    format!("{rest:?} {sums:?} {pages:?} {rights:?}")
}

/// Whether two states have the same writes and accounts. It is quicker than [`all_of`].
fn agree(one: &State, other: &State) -> bool {
    one.log.applied() == other.log.applied() && one.ledger.view() == other.ledger.view()
}

#[test]
fn every_kind_of_record_and_every_part_of_the_state_comes_back() {
    let (account, peer) = (|| "Zoë, 北京".into(), BranchId(2));
    let mut state = State::blank(&config(), Origin::new(1, u64::MAX));
    let mut store = MemoryStore::new(&state);
    let mut other = State::blank(&config(), Origin::new(2, 5));
    let wide = Money::MAX + Money::MAX + Money::MAX;
    let claim = |number| ClaimId { branch: peer, start: u32::MAX, number };
    let id = |text: &str| PaymentId::of(text.into(), Holder(u64::MAX));
    let payment = Operation::Deposit { account: SHARED, money: 2.into(), reference: None };
    let mut records = vec![write(
        &mut other,
        Operation::Deposit { account: SHARED, money: wide, reference: None },
        1,
    )];
    write(&mut other, Operation::Set { account: account(), key: "k".into(), value: "v".into() }, 2);
    records.push(Record::MergeBegun(Box::new(other.contents())));
    records.extend(other.ledger.into_pages(30).map(Record::MergePage));
    records.extend([
        Record::MergeEnded,
        Record::MergeAbandoned,
        Record::ClusterId(0),
        Record::Life(Origin::new(2, 5)),
        Record::Replaced(vec![Origin::new(2, 4), Origin::new(3, 0)]),
        Record::Granted { account: account(), peer, total: 3.into() },
        Record::Received { account: account(), peer, total: wide },
        Record::Inherited(vec![(account(), -wide)]),
        Record::Recovered(vec![(SHARED, 4.into())]),
        Record::Promised(claim(1), vec![id("decided").key(), id("open").key()]),
        Record::Promised(claim(2), vec![id("released").key()]),
        Record::Released(vec![claim(2)]),
    ]);
    let refusals = [Refusal::InsufficientFunds, Refusal::Overflow, Refusal::Full];
    let decisions =
        [1, 2, 3, 4].map(Decision::Taken).into_iter().chain(refusals.map(Decision::Refused));
    records.extend(decisions.zip(0..).map(|(decision, number): (_, u64)| {
        let session = u128::MAX - u128::from(number / 2);
        Record::Outcomes(vec![Remembered {
            session,
            floor: 9,
            counter: 9 + number % 2,
            fingerprint: 77,
            decision,
        }])
    }));
    records.iter().for_each(|record| state.apply(record.clone(), &SIZES));
    for (operation, start) in [
        (Operation::Withdraw { account: SHARED, money: 1.into(), reference: None }, 8),
        (
            Operation::Transfer {
                account: SHARED,
                to: account(),
                money: Money::MAX,
                reference: Some(account()),
            },
            8,
        ),
        (Operation::Set { account: SHARED, key: "k".into(), value: "w".into() }, 9),
        (payment.with_id(id("decided")).refused(Refusal::Full), 9),
    ] {
        records.push(write(&mut state, operation, start));
    }
    assert!(state.outcomes.horizon() > 0 && state.promises.len() == 1);

    store.append(&records);
    assert_eq!(all_of(&store.load(&config(), &SIZES)), all_of(&state));
    assert_eq!(all_of(&MemoryStore::new(&state).load(&config(), &SIZES)), all_of(&state));
}

#[test]
fn a_directory_of_a_bank_with_another_id_or_none_is_refused() {
    let files = Running::new().stop();
    for (id, named) in [(None, "missing"), (Some(BankId(10)), "0000000000000000000000000000000a")] {
        let error = files.open(&BankConfig { id, ..config() }).err().unwrap();
        let ours = config().id.unwrap();
        assert!(
            error.ends_with(&format!("id is {ours} in the directory and {named} in this run")),
            "{error}"
        );
    }
}

#[cfg(unix)]
#[test]
fn only_its_owner_can_read_the_data() {
    use std::os::unix::fs::PermissionsExt;
    let mode = |path: &Path| path.metadata().unwrap().permissions().mode() & 0o777;
    let parent = TempDir::new().unwrap();
    let directory = parent.path().join("bank/branch-1");
    let mut store = Store::open(&directory, BranchId(1), &config()).unwrap();
    store.load(&SIZES).unwrap();
    store.replace(&State::blank(&config(), Origin::new(1, 1))).unwrap();
    assert_eq!(mode(&directory), 0o700);

    let copy = Files::of(&directory).open(&config()).unwrap();
    for directory in [&directory, copy.directory.path()] {
        assert_eq!(Store::files(directory).map(|file| mode(&file)).collect::<Vec<_>>(), [0o600; 3]);
    }
}
