//! The README and the docs say what the programs do.

use std::fs;
use std::path::PathBuf;

use crate::support::{Scratch, root};

/// Runs the commands in a page's `sh` blocks. A comment such as `# exit 1: words` says how one ends.
fn follow(page: &str) -> usize {
    let (scratch, text) = (Scratch::new(), fs::read_to_string(root().join(page)).unwrap());
    let lines =
        text.split("```sh\n").skip(1).flat_map(|block| block.split("```").next().unwrap().lines());
    let lines = lines.map(|line| line.replace("cargo run --release --", "launcher"));
    // The rest of what begins with `cargo` builds or tests the project, which `.ci/run` does.
    let commands: Vec<_> = lines
        .filter(|line| !line.is_empty() && !line.starts_with('#') && !line.starts_with("cargo "))
        .collect();
    for line in &commands {
        let comment = line.split_once(" # ").map_or("", |(_, comment)| comment);
        let (code, words) = comment
            .strip_prefix("exit ")
            .and_then(|rest| rest.split_once(": "))
            .unwrap_or(("0", ""));
        scratch.run(line).says(code.parse().unwrap(), words);
    }
    commands.len()
}

#[test]
fn the_commands_in_the_readme_and_the_lessons_work() {
    for page in ["README.md", "docs/guarantees.md", "docs/faults.md"] {
        assert!(follow(page) >= 4, "{page}");
    }
    for page in ["docs/grading.md", "docs/history.md", "docs/durability.md", "docs/replication.md"]
    {
        assert!(follow(page) >= 3, "{page}");
    }
}

#[test]
fn the_readme_shows_todays_log_and_diagram() {
    let scratch = Scratch::new();
    let log =
        scratch.run("launcher input/monotonic_writes.json --simulate --diagram d.svg").exits(0).err;
    let advice =
        "run: launcher input/monotonic_writes.json --simulate --diagram docs/monotonic_writes.svg";
    assert!(
        scratch.read("d.svg")
            == fs::read_to_string(root().join("docs/monotonic_writes.svg")).unwrap(),
        "{advice}"
    );
    let readme = fs::read_to_string(root().join("README.md")).unwrap();
    // The README shows a real run, which differs from this one in its times.
    let shown = readme.lines().filter_map(|line| line.strip_prefix("[20")?.split_once("] "));
    let shown: Vec<_> = shown.map(|(_time, words)| words).collect();
    assert!(!shown.is_empty() && shown.iter().all(|line| log.contains(line)), "{log}");
}

fn pages() -> Vec<PathBuf> {
    let files = root().join("docs").read_dir().unwrap().map(|entry| entry.unwrap().path());
    files.filter(|path| path.extension().is_some_and(|end| end == "md")).collect()
}

/// The names that GitHub gives a page's headings.
fn anchors(page: &str) -> Vec<String> {
    let headings = page.lines().filter_map(|line| Some(line.strip_prefix('#')?.split_once(' ')?.1));
    let is_dropped = |sign: char| !sign.is_alphanumeric() && !" -_".contains(sign);
    headings.map(|words| words.to_lowercase().replace(is_dropped, "").replace(' ', "-")).collect()
}

#[test]
fn every_link_in_the_manual_leads_to_a_file_and_its_heading() {
    for page in pages().into_iter().chain([root().join("README.md")]) {
        let text = fs::read_to_string(&page).unwrap();
        let links = text.split("](").skip(1).map(|rest| rest.split(')').next().unwrap());
        for link in links.filter(|link| !link.starts_with("https://")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let file = if file.is_empty() { page.clone() } else { page.with_file_name(file) };
            let has_anchor =
                || anchors(&fs::read_to_string(&file).unwrap()).contains(&anchor.into());
            let is_there = file.exists() && (anchor.is_empty() || has_anchor());
            assert!(is_there, "{} links to {link}", page.display());
        }
    }
}

#[test]
fn the_manual_stays_short() {
    let count = |page| fs::read_to_string(page).unwrap().split_whitespace().count();
    let (pages, words) = (pages().len(), pages().into_iter().map(count).sum::<usize>());
    assert!(pages <= 18 && words <= 24_000, "{pages} pages and {words} words: cut before you add");
}

#[test]
fn each_programs_help_ends_with_examples() {
    for program in ["launcher", "branch", "customer"] {
        let help = Scratch::new().run(&format!("{program} --help")).says(0, "Exit codes").out;
        assert!(help.split_once("Examples:\n").unwrap().1.trim_start().starts_with(program));
    }
}
