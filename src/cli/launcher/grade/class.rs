//! Grades each folder of a class, and writes one table and one page.
//!
//! Each submission gets a grader of its own, a copy of its folder and of the input, and if the
//! system allows it, a network of its own. So nothing that it does can change another's grade.

use std::ffi::OsString;
use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::Args;
use percent_encoding::{NON_ALPHANUMERIC, percent_encode};
use tokio::task::JoinSet;

use super::program::Plan;
use crate::bank::{Escaped, count};
use crate::cli::{Exit, block_on, check_outputs, csv, interruption, print, quote, write_file};
use crate::grade::run::{Process, keeper};
use crate::grade::{Mark, Marksheet};
use crate::report::graded;

const HEADING: &str = "Grading a class";
const REPORTS: &str = "reports";

#[derive(Args)]
#[group(skip)]
pub(super) struct Options {
    /// Grade each folder in DIR. The commands run in a copy of it
    #[arg(long = "class", value_name = "DIR", requires = "run", help_heading = HEADING)]
    #[arg(conflicts_with_all = ["json", "report", "diagram"])]
    pub directory: Option<PathBuf>,
    /// Where to write grades.csv, index.html and each submission's report
    #[arg(long, value_name = "DIR", default_value = "grades", requires = "directory", help_heading = HEADING)]
    output: PathBuf,
    /// Whose program this is, for a grader that `--class` has started.
    #[arg(long, hide = true)]
    pub student: Option<String>,
}

/// What is the same for each submission.
struct Grader {
    /// The words that put a command in a network of its own, if there are any.
    isolation: Vec<OsString>,
    input: PathBuf,
    flags: Vec<OsString>,
}

struct Row {
    folder: OsString,
    name: String,
    sheet: Marksheet,
}

impl Options {
    /// `flags` are those that the plan does not know of.
    pub fn grade(
        &self,
        class: &Path,
        plan: &Plan<'_>,
        flags: impl Iterator<Item = String>,
    ) -> Result<Mark, Exit> {
        let folders = submissions(class, &self.output)?;
        let [table, page] = ["grades.csv", "index.html"].map(|name| self.output.join(name));
        fs::create_dir_all(self.output.join(REPORTS)).map_err(|error| {
            Exit::Usage(format!("cannot make the directory {}: {error}", self.output.display()))
        })?;
        check_outputs(&[Some(&plan.input)], &[Some(&table), Some(&page)])?;
        let interrupted = interruption()?;
        let flags = plan.flags().into_iter().chain(flags.map(OsString::from)).collect();
        let rows = block_on(async {
            tokio::select! {
                biased;
                () = interrupted => Err(Exit::interrupted()),
                rows = self.grade_all(&folders, plan, flags, [&table, &page]) => rows,
            }
        })?;
        let right = rows.iter().filter(|row| row.sheet.mark() == Mark::Right).count();
        let (all, seed) = (count(rows.len() as u64, "submission"), plan.seed);
        let (table, page) = (quote(&table), quote(&page));
        print(format_args!("{right} of {all} right, with --seed {seed}: see {table} and {page}"))?;
        Ok(rows.iter().map(|row| row.sheet.mark()).max().unwrap_or(Mark::NotJudged))
    }

    async fn grade_all(
        &self,
        folders: &[PathBuf],
        plan: &Plan<'_>,
        flags: Vec<OsString>,
        [table, page]: [&Path; 2],
    ) -> Result<Vec<Row>, Exit> {
        let isolation = find_isolation().await?;
        // A submission is several processes, and should not have to compete for a core.
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let (at_once, how) = match isolation.is_empty() {
            true => (1, "this system gives no private network, so the submissions run in turn"),
            false => (cores.div_ceil(4), "each submission runs in a network of its own"),
        };
        print(format_args!("note: {how}"))?;
        let grader = Arc::new(Grader { isolation, input: plan.input.clone(), flags });
        let (mut waiting, mut running, mut rows) = (folders.iter(), JoinSet::new(), Vec::new());
        loop {
            for folder in waiting.by_ref().take(at_once - running.len()).cloned() {
                let grader = grader.clone();
                running.spawn(async move { (grader.grade(&folder).await, folder) });
            }
            let Some(ended) = running.join_next().await else { return Ok(rows) };
            let (graded, folder) = ended.map_err(io::Error::other)?;
            let name = name_of(&folder);
            let (sheet, report) = graded.unwrap_or_else(|why| {
                let sheet = plan.syllabus.zero(Mark::NotJudged, &why.to_string());
                let report = graded::page(&format!("Grade of {name}"), &sheet);
                (sheet, report.into())
            });
            let (mark, points, most) =
                (sheet.mark(), sheet.points(), count(sheet.scores.len() as u64, "point"));
            print(format_args!("{}: {mark}: {points} of {most}", Escaped(&name)))?;
            let row = Row { folder: folder.file_name().unwrap_or_default().into(), name, sheet };
            write_file(&self.output.join(REPORTS).join(row.report()), report)?;
            rows.insert(rows.partition_point(|other: &Row| other.folder < row.folder), row);
            // Each time, so that an interruption loses no grade and leaves no old one.
            let notes = [format!(
                "{} of {} graded, with --seed {}: {how}.",
                rows.len(),
                folders.len(),
                plan.seed
            )];
            write_file(table, table_of(&rows))?;
            write_file(page, page_of(&rows, &notes))?;
        }
    }
}

impl Row {
    fn report(&self) -> OsString {
        [self.folder.as_os_str(), "html".as_ref()].join(".".as_ref())
    }
}

fn name_of(folder: &Path) -> String {
    folder.file_name().unwrap_or_default().to_string_lossy().into()
}

/// The folders in the class's, except for hidden ones and the grades' own.
fn submissions(class: &Path, output: &Path) -> Result<Vec<PathBuf>, Exit> {
    let cannot = |error| Exit::Usage(format!("cannot read {}: {error}", class.display()));
    let entries =
        class.read_dir().and_then(Iterator::collect::<io::Result<Vec<_>>>).map_err(cannot)?;
    let is_submission = |path: &PathBuf| {
        let name = name_of(path);
        path.is_dir()
            && !name.starts_with('.')
            && name != "__MACOSX"
            && path.canonicalize().ok() != output.canonicalize().ok()
    };
    let mut folders: Vec<_> =
        entries.iter().map(fs::DirEntry::path).filter(is_submission).collect();
    folders.sort();
    if folders.is_empty() {
        let class = class.display();
        return Err(Exit::Usage(format!(
            "{class} holds no folder: unpack each submission into one"
        )));
    }
    Ok(folders)
}

/// The first way to a private network that works here.
async fn find_isolation() -> io::Result<Vec<OsString>> {
    let here = std::env::temp_dir();
    for way in keeper::private_networks()? {
        let words = [&way[..], &[std::env::current_exe()?.into(), "--version".into()]].concat();
        if Process::run(&words, &here, &here).await?.code == Some(0) {
            return Ok(way);
        }
    }
    Ok(Vec::new())
}

impl Grader {
    /// A submission's grades and its report.
    async fn grade(&self, folder: &Path) -> io::Result<(Marksheet, Vec<u8>)> {
        let scratch = tempfile::Builder::new().prefix("session-bank-class-").tempdir()?;
        let [work, given, json, report] =
            ["work", "given", "grade.json", "report.html"].map(|name| scratch.path().join(name));
        let input = given.join(self.input.file_name().unwrap_or_default());
        fs::create_dir(given).and_then(|()| fs::copy(&self.input, &input))?;
        copy_folder(folder, &work)
            .map_err(|error| io::Error::other(format!("its folder cannot be copied: {error}")))?;

        let mut words = self.isolation.clone();
        words.extend([std::env::current_exe()?.into(), "grade".into(), input.into()]);
        words.extend(self.flags.iter().cloned());
        words.push(format!("--student={}", name_of(folder)).into());
        words.extend([
            "--json".into(),
            json.clone().into(),
            "--report".into(),
            report.clone().into(),
        ]);
        let ended = Process::run(&words, &work, scratch.path()).await?;
        let sheet = fs::read(json).ok().and_then(|text| Marksheet::from_gradescope(&text));
        sheet.zip(fs::read(report).ok()).ok_or_else(|| {
            io::Error::other(ended.tell("its grader").unwrap_or("its grader left no grade".into()))
        })
    }
}

/// Links stay links, and what is neither file nor folder is left out.
fn copy_folder(from: &Path, to: &Path) -> io::Result<()> {
    fs::create_dir(to)?;
    for entry in from.read_dir()? {
        let entry = entry?;
        let (from, to) = (entry.path(), to.join(entry.file_name()));
        match entry.file_type()? {
            kind if kind.is_dir() => copy_folder(&from, &to)?,
            #[cfg(unix)]
            kind if kind.is_symlink() => std::os::unix::fs::symlink(from.read_link()?, to)?,
            _ if from.is_file() => _ = fs::copy(from, to)?,
            _ => {}
        }
    }
    Ok(())
}

fn table_of(rows: &[Row]) -> String {
    let inputs = rows.iter().take(1).flat_map(|row| &row.sheet.scores);
    let inputs = inputs.map(|score| csv::cell(&score.name) + ",").collect::<String>();
    let mut table = format!("submission,mark,points,out of,{inputs}first mistake,notes\n");
    for Row { name, sheet, .. } in rows {
        let mut cells = vec![csv::cell(name), sheet.mark().to_string()];
        cells.extend([sheet.points().to_string(), sheet.scores.len().to_string()]);
        cells.extend(sheet.scores.iter().map(|score| score.points.to_string()));
        let remarks = [sheet.first_mistake().unwrap_or_default(), sheet.notes.join(". ")];
        cells.extend(remarks.map(|text| if text.is_empty() { text } else { csv::cell(&text) }));
        table += &(cells.join(",") + "\n");
    }
    table
}

fn page_of(rows: &[Row], notes: &[String]) -> String {
    let address = |row: &Row| {
        format!(
            "{REPORTS}/{}.html",
            percent_encode(row.folder.as_encoded_bytes(), NON_ALPHANUMERIC)
        )
    };
    let rows: Vec<_> =
        rows.iter().map(|row| (row.name.as_str(), address(row), &row.sheet)).collect();
    graded::class_page("Grades of the class", notes, &rows)
}
