//! Judging and drawing a run: `launcher check`, `launcher report`, and the same flags of a run.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use clap::Args;
use clap::builder::{PathBufValueParser, TypedValueParser};

use crate::bank::{BranchId, Event, Timed};
use crate::causal::Guarantees;
use crate::check::{Checker, Verdict};
use crate::cli::outputs::identify;
use crate::cli::results::Expectation;
use crate::cli::shell::expand;
use crate::cli::{Exit, check_outputs, logging, print, write_file};
use crate::history::{self, Clocks};
use crate::report::Picture;
use crate::scenario::ClockFiles;

const HEADING: &str = "Pictures and clocks";

#[derive(Args, Clone, Default)]
pub(super) struct Pictures {
    /// Write one page with the verdict, the result, the diagram and the log
    #[arg(long, value_name = "FILE.html", value_parser = file_of("HTML", "html"), help_heading = HEADING)]
    pub report: Option<PathBuf>,
    /// Draw the run as a space-time diagram
    #[arg(long, value_name = "FILE.svg", value_parser = file_of("SVG", "svg"), help_heading = HEADING)]
    pub diagram: Option<PathBuf>,
    /// Draw the messages that move spending rights, even where no withdrawal depends on them
    #[arg(long, help_heading = HEADING)]
    draw_rights: bool,
    /// Write the run's Lamport clocks here, as customers.json, branches.json and requests.json
    #[arg(long, value_name = "DIR", help_heading = HEADING)]
    clocks: Option<PathBuf>,
}

/// Takes any path but one whose ending promises another format than will be written.
pub(super) fn file_of(
    format: &'static str,
    ending: &'static str,
) -> impl TypedValueParser<Value = PathBuf> {
    const ENDINGS: [&str; 11] =
        ["svg", "png", "jpg", "jpeg", "gif", "webp", "bmp", "tiff", "pdf", "eps", "docx"];
    PathBufValueParser::new().try_map(move |path| {
        let given = path.extension().unwrap_or_default().to_string_lossy().to_lowercase();
        if given == ending || !ENDINGS.contains(&given.as_str()) {
            return Ok(path);
        }
        let (given, better) = (given.to_uppercase(), path.with_extension(ending));
        Err(format!("this is written as {format}, not as {given}: name it {}", better.display()))
    })
}

impl Pictures {
    pub fn are_wanted(&self) -> bool {
        self.diagram.is_some() || self.report.is_some() || self.clocks.is_some()
    }

    /// Checks these files together with a run's `others`, and makes the directory for the clocks.
    pub fn prepare(&self, inputs: &[Option<&Path>], others: &[Option<&Path>]) -> Result<(), Exit> {
        if let Some(directory) = &self.clocks {
            std::fs::create_dir_all(directory).map_err(|error| {
                Exit::Usage(format!("cannot make the directory {}: {error}", directory.display()))
            })?;
        }
        let clocks = self.clock_files();
        let mut outputs = [others, &[self.diagram.as_deref(), self.report.as_deref()]].concat();
        outputs.extend(clocks.iter().map(|path| Some(path.as_path())));
        check_outputs(inputs, &outputs)
    }

    fn clock_files(&self) -> Vec<PathBuf> {
        let files = |directory: &PathBuf| ClockFiles::NAMES.map(|name| directory.join(name));
        self.clocks.iter().flat_map(files).collect()
    }
}

#[derive(Args)]
pub(super) struct CheckArguments {
    /// The history, or one from each host
    #[arg(required = true, value_name = "HISTORY")]
    files: Vec<PathBuf>,
    /// The guarantees to judge by, whichever were enforced: all, none, or a list of ryw, mr, mw and wfr
    #[arg(long, value_name = "LIST", default_value = "all")]
    guarantees: Guarantees,
}

#[derive(Args)]
pub(super) struct ReportArguments {
    #[command(flatten)]
    history: CheckArguments,
    #[command(flatten)]
    pictures: Pictures,
    #[command(flatten)]
    expectation: Expectation,
}

pub(super) struct Review {
    checker: Checker,
    pictures: Pictures,
    pub picture: Picture,
    clocks: Option<Clocks>,
}

impl Default for Review {
    fn default() -> Self {
        Self::new(Guarantees::ALL, &Pictures::default())
    }
}

impl Review {
    pub fn new(guarantees: Guarantees, pictures: &Pictures) -> Self {
        Self {
            checker: Checker::new(guarantees),
            pictures: pictures.clone(),
            picture: Picture::new(pictures.draw_rights),
            clocks: pictures.clocks.as_ref().map(|_| Clocks::default()),
        }
    }

    pub fn record(&mut self, event: &Timed) {
        self.checker.record(event);
        if self.pictures.are_wanted() {
            self.picture.record(event);
        }
        self.clocks.iter_mut().for_each(|clocks| clocks.record(event));
    }

    pub fn read(&mut self, files: &[PathBuf]) -> Result<(), Exit> {
        let mut seen = Vec::new();
        for (file, identity) in files.iter().filter_map(|it| Some((it, identify(it).ok()?))) {
            if seen.contains(&identity) {
                return Err(Exit::Usage(format!("{} is given twice", file.display())));
            }
            seen.push(identity);
        }
        let mut started = BTreeSet::new();
        for file in files {
            self.checker.next_file();
            let mut headless = None;
            let warnings = history::read(std::slice::from_ref(file), |timed| {
                headless = headless.or(branch_without_start(&timed.event, &mut started));
                self.record(&timed);
            })?;
            warnings.iter().for_each(logging::say);
            warnings.into_iter().for_each(|warning| self.picture.note_damage(warning));
            // The checker would hold all that the branch had done before against it.
            if let Some(branch) = headless {
                return Err(Exit::Usage(format!(
                    "{} begins after branch {branch} had started. If the history was rotated, give \
                     all of its parts, the oldest first",
                    file.display()
                )));
            }
        }
        Ok(())
    }

    /// Judges the run, and writes the pictures that are wanted.
    pub fn finish(self, source: &Path, differences: Option<&[String]>) -> Result<Verdict, Exit> {
        let verdict = self.checker.finish();
        let title = source.file_name().unwrap_or_default().to_string_lossy();
        if let Some(path) = &self.pictures.diagram {
            write_file(path, self.picture.diagram(&title, &verdict))?;
        }
        if let Some(path) = &self.pictures.report {
            write_file(path, self.picture.page(&title, &verdict, differences))?;
        }
        if let Some(clocks) = self.clocks {
            let cannot = |why| Exit::Failed(format!("cannot work out the clocks: {why}"));
            let (files, note) = clocks.finish().map_err(cannot)?;
            note.iter().for_each(|note| logging::say(format_args!("note: {note}")));
            for (path, text) in self.pictures.clock_files().iter().zip(files.texts()) {
                write_file(path, text)?;
            }
        }
        Ok(verdict)
    }
}

/// Notes a branch that starts, and gives one that acts although it has not.
fn branch_without_start(event: &Event, started: &mut BTreeSet<BranchId>) -> Option<BranchId> {
    match event {
        Event::Started { origin, .. } => {
            started.insert((*origin).into());
            None
        }
        Event::Served { origin, .. }
        | Event::Applied { origin, .. }
        | Event::Final { origin, .. } => {
            Some((*origin).into()).filter(|branch| !started.contains(branch))
        }
        _ => None,
    }
}

pub(super) fn check(arguments: &CheckArguments) -> Result<(), Exit> {
    let mut review = Review::new(arguments.guarantees, &Pictures::default());
    review.read(&expand(&arguments.files))?;
    let verdict = review.finish(&arguments.files[0], None)?;
    print(&verdict)?;
    Exit::unless_passed(&verdict)
}

pub(super) fn report(arguments: &ReportArguments) -> Result<(), Exit> {
    let ReportArguments { history: CheckArguments { files, guarantees }, pictures, expectation } =
        arguments;
    if !pictures.are_wanted() {
        return Err(Exit::Usage(
            "say what to make: --report FILE.html, --diagram FILE.svg or --clocks DIR".into(),
        ));
    }
    let (expected, files) = (expectation.read()?, &expand(files));
    let inputs: Vec<_> = files
        .iter()
        .map(|file| Some(file.as_path()))
        .chain([expectation.expect.as_deref()])
        .collect();
    pictures.prepare(&inputs, &[])?;
    let mut review = Review::new(*guarantees, pictures);
    review.read(files)?;
    let differences = expected.map(|expected| match review.picture.result() {
        Some(result) => expected.differences_from_text(result.to_string()),
        None => {
            vec!["the history holds no result: the run failed, or only branches recorded it".into()]
        }
    });
    review.finish(&files[0], differences.as_deref())?;
    expectation.report(differences.as_deref())
}
