use fastrand::Rng;

use super::*;
use crate::store::files::{DATABASE, LOG, NOTE};

const SECTOR: usize = 512;
const LOG_HEADER: usize = 32;
const FRAME: usize = 24 + crate::store::database::PAGE_BYTES;

/// A branch with a checkpoint, free pages, and commits in both the database and its log.
fn used() -> Running {
    let mut branch = Running::new();
    branch.store.keep = 0;
    branch.commit(12);
    branch.store.begin_checkpoint(branch.state.clone());
    branch.finish_upkeep();
    branch.commit(2);
    let mut branch = branch.stop().open(&config()).unwrap();
    [1, 6, 1, 2].into_iter().for_each(|details| branch.commit(details));
    branch
}

fn damage(bytes: &mut Vec<u8>, random: &mut Rng) {
    // Headers are small and matter most, so they get more than their share.
    let within = random.choice([100, bytes.len(), bytes.len(), bytes.len()]).unwrap();
    let at = random.usize(..within.min(bytes.len()));
    match random.u8(..3) {
        0 => {
            let sectors = random.choice([1, 1, 8, usize::MAX]).unwrap();
            bytes
                .chunks_mut(SECTOR)
                .skip(at / SECTOR)
                .take(sectors)
                .for_each(|sector| sector.fill(0));
        }
        1 => bytes.truncate(random.choice([at, at / SECTOR * SECTOR]).unwrap()),
        _ => bytes[at] ^= 1 << random.u8(..8),
    }
}

#[test]
fn after_damage_to_any_file_a_branch_has_every_commit_or_is_refused() {
    let branch = used();
    let (state, killed) = (branch.state.clone(), branch.files());
    for whole in [killed, branch.stop()] {
        for name in whole.0.keys() {
            let damaged = (0..60).map(|seed| {
                let mut files = whole.clone();
                damage(files.get(name), &mut Rng::with_seed(seed));
                files
            });
            let mut refused = 0;
            for (seed, files) in damaged.chain([whole.clone().without(name)]).enumerate() {
                match files.open(&config()) {
                    Ok(opened) => assert!(agree(&opened.state, &state), "{name}, seed {seed}"),
                    Err(_) => refused += 1,
                }
            }
            assert_eq!(refused == 0, name == NOTE, "{name} was refused {refused} times");
        }
    }
}

#[test]
fn a_directory_with_only_its_note_left_does_not_pass_for_new() {
    let error = used().files().without(LOG).without(DATABASE).open(&config()).err().unwrap();
    assert!(error.contains("branch.sqlite is missing"), "{error}");
}

#[test]
fn without_the_note_damage_to_the_log_is_still_found_before_its_last_two_commits() {
    let mut branch = used();
    let frames = branch.files().get(LOG).len() / FRAME;
    (0..2).for_each(|_| branch.commit(1));
    let whole = branch.files().without(NOTE);
    for at in [0].into_iter().chain((0..frames).map(|frame| LOG_HEADER + frame * FRAME)) {
        let mut files = whole.clone();
        files.get(LOG)[at..at + SECTOR].fill(0);
        let error = files.open(&config()).err().unwrap();
        assert!(error.contains("write-ahead log does not match"), "{at}: {error}");
    }
}

#[test]
fn power_cuts_in_the_middle_of_commits_are_no_damage() {
    let random = &mut Rng::with_seed(1);
    for _ in 0..12 {
        let mut branch = used();
        for _ in 0..3 {
            let (state, mut files) = (branch.state.clone(), branch.files());
            branch.commit(random.u64(1..20));
            let (synced, mut log) =
                (files.get(LOG).len().max(LOG_HEADER), branch.files().get(LOG).clone());
            // Any of the commit's sectors may have reached the disk, but one at least has not.
            log[synced..synced + 8].fill(0);
            log[synced..]
                .chunks_mut(SECTOR)
                .filter(|_| random.u8(..8) == 0)
                .for_each(|lost| lost.fill(0));
            *files.get(LOG) = log;
            branch = files.open(&config()).unwrap();
            assert!(agree(&branch.state, &state));
        }
    }
}

#[test]
fn two_torn_commits_that_lie_over_each_other_in_one_log_are_no_damage() {
    let mut branch = used();
    let (state, mut files) = (branch.state.clone(), branch.files());
    let synced = files.get(LOG).len();
    branch.commit(1);
    let short = branch.files().get(LOG)[synced..].to_vec();
    branch.commit(20);
    let long = branch.files().get(LOG)[synced + short.len()..].to_vec();
    // The long commit was torn first, and the short one then began in the same place.
    files.get(LOG).extend([&short, &long[short.len()..]].concat());
    files.get(LOG)[synced + 100] ^= 1;
    assert!(agree(&files.open(&config()).unwrap().state, &state));
}

#[cfg(unix)]
#[test]
fn a_commit_fails_once_a_file_has_been_deleted_replaced_or_cut_short() {
    let delete: fn(&Path) = |file| fs::remove_file(file).unwrap();
    let replace = |file: &Path| {
        fs::copy(file, file.with_extension("copy")).unwrap();
        fs::rename(file.with_extension("copy"), file).unwrap();
    };
    let cut = |file: &Path| fs::write(file, "").unwrap();
    for name in [DATABASE, LOG] {
        for (harm, cause) in
            [(delete, "was deleted"), (replace, "was replaced"), (cut, "was cut short")]
        {
            let mut branch = used();
            harm(&branch.directory.path().join(name));
            let error = branch.try_commit([Operation::Deposit {
                account: SHARED,
                money: 1.into(),
                reference: None,
            }]);
            assert!(error.unwrap_err().to_string().contains(&format!("{name} {cause}")));
        }
    }
}
