use super::*;
use crate::causal::WriteId;
use crate::store::files::{DATABASE, LOG, NOTE};

/// In the log of a database that the release made.
const FRAME: usize = 24 + 4_096;

/// Branch 1 as the release left it after `kill -9`, and its bank.
fn released() -> (Files, BankConfig) {
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/release-0.1");
    (Files::of(&fixtures.join("data/branch-1")), BankConfig { id: None, ..config() })
}

#[test]
fn a_kill_at_any_moment_of_the_migration_loses_nothing() {
    let (files, config) = released();
    let migrated = files.open(&config).unwrap();
    let state = all_of(&migrated.state);
    let mut whole = migrated.files().without(NOTE);
    let (bytes, mut formats) = (whole.get(LOG).len(), Vec::new());
    for written in (0..bytes).step_by(FRAME / 2).chain([bytes]) {
        let mut files = whole.clone();
        files.get(LOG).truncate(written);
        assert_eq!(all_of(&files.open(&config).unwrap().state), state, "after {written} bytes");
        formats.push(files.get(DATABASE)[63]);
    }
    assert!(
        formats.len() > 4 && formats.iter().all(|format| *format == 1),
        "all of it is in the log"
    );
    let mut stopped = migrated.stop();
    assert_eq!(stopped.get(DATABASE)[63], 2);
    assert_eq!(all_of(&stopped.open(&config).unwrap().state), state);
}

#[test]
fn migration_works_out_the_heads_and_the_marks_that_it_can() {
    let (files, config) = released();
    let state = files.open(&config).unwrap().state;
    let applied = state.log.applied();
    let last = WriteId { origin: state.origin(), sequence: applied.get(state.origin()) };
    assert_eq!(state.pasts.heads().iter().collect::<Vec<_>>(), [last]);
    assert!(
        applied.iter().count() > 2 && applied.iter().all(|last| state.start_of(last).is_some())
    );
    assert!(
        state
            .log
            .kept
            .clone()
            .into_latest(1 << 20)
            .all(|write| state.start_of(write.id) == Some(write.payload.start))
    );
    assert_eq!(state.cluster_id, None);
}

#[test]
fn an_old_directory_that_is_damaged_or_foreign_is_not_migrated() {
    let (mut files, its_bank) = released();
    assert!(files.open(&config()).err().unwrap().contains("id is missing in the directory"));
    files.get(LOG)[..512].fill(0);
    assert!(files.open(&its_bank).err().unwrap().contains("the header of its write-ahead log"));
}
