//! The protocol, one message at a time.
//!
//! Each file in `scripts` holds commands and, after `---`, the transcript of what they cause. The
//! commands are listed in [`commands`]. After a change to the protocol, `UPDATE_GOLDENFILES=1 cargo
//! test` writes new transcripts: read their diff before you commit them.

mod claims;
mod commands;
mod many_lives;
mod model;
mod network;
mod slow_links;
mod transcript;

use std::path::Path;

#[test]
fn every_script_gives_its_transcript() {
    let scripts = Path::new(env!("CARGO_MANIFEST_DIR")).join("src/bank/branch/tests/scripts");
    let mut paths: Vec<_> =
        scripts.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    assert!(!paths.is_empty());
    for path in paths {
        println!("{}", path.display());
        goldenscript::run(&mut commands::Runner::default(), path).unwrap();
    }
}
