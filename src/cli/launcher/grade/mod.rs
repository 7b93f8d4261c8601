//! `launcher grade`: judges someone else's result, their [`program`], or those of a whole [`class`].

mod class;
mod program;

use std::ffi::OsString;
use std::fs;
use std::path::{Path, PathBuf};

use clap::Args;

use super::review::file_of;
use crate::causal::Guarantees;
use crate::cli::shell::expand;
use crate::cli::{Exit, check_outputs, logging, print, read_scenario, write_file};
use crate::grade::{Exhibit, Mark, Marksheet, Output, Reading, Record, Score, Terms};
use crate::report::graded;
use crate::scenario::{Rules, Scenario, read_bytes};

const HEADING: &str = "What to write";

#[derive(Args)]
#[group(skip)]
pub(super) struct Arguments {
    /// The input file
    input: PathBuf,
    /// The result that a program gave for it, or its Lamport clocks in one file or three
    #[arg(value_name = "RESULT", required_unless_present = "run")]
    #[arg(conflicts_with_all = ["run", "server", "result", "timeout", "seed"])]
    saved: Vec<PathBuf>,
    /// Take the customers to have run at once, and not one after another. `=false` overrules the file's settings
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true", hide_possible_values = true)]
    concurrent: Option<bool>,
    /// The guarantees to test: all, none, or a list of ryw, mr, mw and wfr [default: ryw and mw, when propagation is held back]
    #[arg(long, value_name = "LIST")]
    guarantees: Option<Guarantees>,
    #[command(flatten)]
    program: program::Options,
    /// Write one page with the grade, and a diagram and a log of the program's own calls or clocks
    #[arg(long, value_name = "FILE.html", value_parser = file_of("HTML", "html"), help_heading = HEADING)]
    report: Option<PathBuf>,
    /// Draw the program's own calls or clocks, with the mistakes marked
    #[arg(long, value_name = "FILE.svg", value_parser = file_of("SVG", "svg"), help_heading = HEADING)]
    diagram: Option<PathBuf>,
    /// Write the grade here, in the form of Gradescope's results.json
    #[arg(long, value_name = "FILE", help_heading = HEADING)]
    json: Option<PathBuf>,
    #[command(flatten)]
    class: class::Options,
}

pub(super) fn run(arguments: &Arguments) -> Result<(), Exit> {
    let Arguments { input, saved, json, report, diagram, program, class, .. } = arguments;
    let saved = &expand(saved);
    json.iter().filter(|json| !saved.contains(json)).for_each(|json| remove_grade(json));
    let inputs: Vec<_> = saved.iter().chain([input]).map(|path| Some(path.as_path())).collect();
    let outputs = [json.as_deref(), report.as_deref(), diagram.as_deref()];
    check_outputs(&inputs, &outputs)?;
    program.check_files(input, &outputs)?;
    let scenario = read_scenario(input)?;
    let mut rules = scenario.settings.rules();
    rules.concurrent = arguments.concurrent.unwrap_or(rules.concurrent);
    rules.guarantees = arguments.guarantees.unwrap_or(rules.guarantees);

    let file_name = input.file_name().unwrap_or_default().to_string_lossy();
    let is_of_class = class.directory.is_some() || class.student.is_some();
    let name = if is_of_class { file_name.to_string() } else { input.display().to_string() };
    let (sheet, ending) = if let Some(client) = &program.run {
        let plan = program.plan(client, name, input, scenario, rules, arguments.guarantees)?;
        if let Some(directory) = &class.directory {
            let concurrent = arguments.concurrent.map(|it| format!("--concurrent={it}"));
            let guarantees = arguments.guarantees.map(|it| format!("--guarantees={it}"));
            return conclude(class.grade(
                directory,
                &plan,
                concurrent.into_iter().chain(guarantees),
            )?);
        }
        let graded = plan.grade();
        or_zero(graded, |why| plan.syllabus.zero(Mark::Wrong, why))?
    } else {
        let graded = grade_saved(&scenario, &rules, saved, diagram.is_some());
        or_zero(graded, |why| Marksheet::of(Score::failed(&name, why)))?
    };
    json.iter().try_for_each(|path| write_file(path, sheet.gradescope()))?;
    let title = format!("Grade of {}", class.student.as_deref().unwrap_or(&file_name));
    report.iter().try_for_each(|path| write_file(path, graded::page(&title, &sheet)))?;
    ending?;
    diagram
        .iter()
        .try_for_each(|path| write_file(path, graded::diagram(sheet.exhibit.as_ref())))?;
    conclude(sheet.mark())
}

/// If what was handed in cannot be read or started, its author still gets a grade that says why.
fn or_zero(
    graded: Result<Marksheet, Exit>,
    zero: impl FnOnce(&str) -> Marksheet,
) -> Result<(Marksheet, Result<(), Exit>), Exit> {
    match graded {
        Ok(sheet) => Ok((sheet, Ok(()))),
        Err(Exit::Usage(why)) => Ok((zero(&why), Err(Exit::Usage(why)))),
        Err(other) => Err(other),
    }
}

fn conclude(mark: Mark) -> Result<(), Exit> {
    match mark {
        Mark::Right => Ok(()),
        Mark::Wrong => Err(Exit::Mismatch),
        Mark::NotJudged => Err(Exit::Failed("the result could not be judged in full".into())),
    }
}

/// Removes the grade of an earlier run, which would pass for this one's if this one wrote none.
/// Any other file stays.
fn remove_grade(path: &Path) {
    let is_grade = |bytes: Vec<u8>| Marksheet::from_gradescope(&bytes).is_some();
    if path.symlink_metadata().is_ok_and(|it| it.is_file()) && read_bytes(path).is_ok_and(is_grade)
    {
        let _ = fs::remove_file(path);
    }
}

/// The same for a command line that could not be parsed.
pub(super) fn remove_grade_named_in(words: &[OsString]) {
    if words.get(1).is_none_or(|tool| tool != "grade") {
        return;
    }
    let apart = words.windows(2).filter(|pair| pair[0] == "--json").map(|pair| Path::new(&pair[1]));
    let joined = words.iter().filter_map(|word| word.to_str()?.strip_prefix("--json="));
    apart.chain(joined.map(Path::new)).for_each(remove_grade);
}

fn grade_saved(
    scenario: &Scenario,
    rules: &Rules,
    paths: &[PathBuf],
    is_drawn: bool,
) -> Result<Marksheet, Exit> {
    match paths {
        [a, b, c] if a == b || a == c || b == c => {
            let twice = if b == c { b } else { a }.display();
            return Err(Exit::Usage(format!("{twice} is given twice among the three files")));
        }
        [_] | [_, _, _] => {}
        _ => {
            return Err(Exit::Usage(format!(
                "after the input, give one result, or one or three files of Lamport clocks, and \
                 not {}",
                paths.len()
            )));
        }
    }
    let read =
        |path: &PathBuf| Ok(Output { name: path.display().to_string(), bytes: read_bytes(path)? });
    let outputs = paths.iter().map(read).collect::<Result<Vec<_>, Exit>>()?;
    let reading = Reading::of_either(&outputs)?;
    reading.warnings.iter().for_each(logging::say);
    let (grade, clocks) = reading.grade(scenario, Terms::of(rules));
    if is_drawn && clocks.is_none() {
        logging::say("warning: a result holds no messages to draw: grade the program with --run");
    }
    print(&grade)?;
    let name = Vec::from_iter(outputs.iter().map(|output| output.name.as_str())).join(", ");
    let mut sheet = Marksheet::of(Score::of(&name, &grade));
    if grade.mistakes.iter().any(|mistake| mistake.is_slip) {
        print(format_args!("note: it earns {} of 1 point", sheet.points()))?;
    }
    let (title, mistakes) = ("The clocks as they were saved.".into(), grade.mistakes);
    sheet.exhibit = clocks.map(|files| Exhibit { title, record: Record::Clocks(files), mistakes });
    Ok(sheet)
}
