//! The playground: a page that edits an input file, and the answers to its questions.
//!
//! The page holds the file and its earlier versions. Each [`Question`] brings the whole file, and is
//! answered by the simulator, the checker, the grader and the [`Picture`] that the command line
//! uses. Nothing is kept between two questions, and no answer depends on a clock or a thread. So
//! `launcher play` and WebAssembly give the same bytes.

mod file;
mod lessons;
mod messages;
mod trouble;

use serde::Deserialize;
use serde_json::{Value, json};

use self::file::{check, editable};
use self::lessons::LESSONS;
use self::trouble::FILE;
pub(crate) use self::trouble::Trouble;
use super::{Picture, page};
use crate::bank::{Timed, count};
use crate::causal::Guarantees;
use crate::check::{Checker, Verdict};
use crate::grade::{Mark, Output, Reading, Terms};
use crate::scenario::{FileSettings, Rules, Scenario, decode};
use crate::sim::{Exploration, Stored, Traffic, World, audit, explore};

/// How many runs one round of a search tries.
const SEARCH_ROUND: u64 = 20;

/// The path, the media type and the text of each part of the page.
pub(crate) const PARTS: [(&str, &str, &str); 10] = [
    ("/", "text/html", include_str!("index.html")),
    ("/page.css", "text/css", page::STYLE),
    ("/page.js", "text/javascript", page::SCRIPT),
    ("/play/play.css", "text/css", include_str!("play.css")),
    ("/play/play.js", "text/javascript", include_str!("play.js")),
    ("/play/editor.js", "text/javascript", include_str!("editor.js")),
    ("/play/engine.js", "text/javascript", include_str!("engine.js")),
    ("/play/link.js", "text/javascript", include_str!("link.js")),
    ("/play/menu.js", "text/javascript", include_str!("menu.js")),
    ("/play/paper.js", "text/javascript", include_str!("paper.js")),
];

/// `input` is the text of an input file. `rights` draws rights even where they do not matter.
#[derive(Deserialize)]
#[serde(tag = "want", rename_all = "snake_case")]
enum Question {
    /// The lessons.
    Starts,
    /// A user's own input, as the page edits it.
    Open {
        upload: Upload,
    },
    /// The run, as markup for the page.
    Run {
        input: String,
        rights: bool,
    },
    Grade {
        input: String,
        result: Upload,
    },
    /// A small case that breaks a promise, from a round of runs that begins with this one.
    Break {
        input: String,
        first: u32,
    },
    /// These three are files to save.
    Input {
        input: String,
    },
    Diagram {
        input: String,
        rights: bool,
    },
    Report {
        input: String,
        rights: bool,
    },
}

/// A file in any encoding.
#[derive(Deserialize)]
struct Upload {
    /// A character for each byte.
    bytes: String,
}

/// Answers a question of the page, or says why it cannot. Both are JSON.
pub fn answer(question: &str) -> String {
    let answer = serde_json::from_str::<Question>(question)
        .map_err(|error| Trouble::new(format!("This is not a question of the page: {error}.")))
        .and_then(Question::answer);
    answer.unwrap_or_else(|trouble| trouble.to_answer()).to_string()
}

/// What the page can start from: the user's file if there is one, and the lessons.
pub(crate) fn starts(file: Option<(&str, &Scenario)>, seed: Option<u64>) -> Result<Value, Trouble> {
    let seeded = |scenario: &Scenario| {
        let rules = scenario.settings.rules();
        let settings = FileSettings::of(&Rules { seed: seed.unwrap_or(rules.seed), ..rules });
        editable(&Scenario { settings, ..scenario.clone() })
    };
    let mut starts = Vec::new();
    if let Some((name, scenario)) = file {
        check(scenario)?;
        starts.push(json!({"name": name, "file": seeded(scenario)}));
    }
    for lesson in LESSONS {
        let file = seeded(&parse(lesson.input)?);
        starts.push(json!({"name": lesson.title, "advice": lesson.advice, "file": file}));
    }
    Ok(json!({ "starts": starts }))
}

impl Question {
    fn answer(self) -> Result<Value, Trouble> {
        Ok(match self {
            Self::Starts => starts(None, None)?,
            Self::Open { upload } => upload.read(|bytes| {
                let (scenario, warnings) = Scenario::parse(FILE, &bytes)?;
                check(&scenario)?;
                Ok((json!({"file": editable(&scenario)}), warnings))
            })?,
            Self::Run { input, rights } => {
                let (picture, verdict, traffic) = simulate(&parse(&input)?, rights);
                let text = picture.compose(None, &verdict, |page| page.to_string());
                json!({"text": text, "messages": messages::table(&traffic.sent), "idle": traffic.idle})
            }
            Self::Grade { input, result } => {
                let scenario = parse(&input)?;
                result.read(|bytes| grade(&scenario, bytes))?
            }
            Self::Break { input, first } => search(&parse(&input)?, first.into()),
            Self::Input { input } => {
                let scenario = parse(&input)?;
                let settings = FileSettings::of(&scenario.settings.rules());
                json!({"text": Scenario { settings, ..scenario }.to_json()})
            }
            Self::Diagram { input, rights } => {
                let (picture, verdict, _) = simulate(&parse(&input)?, rights);
                json!({"text": picture.diagram(FILE, &verdict)})
            }
            Self::Report { input, rights } => {
                let (picture, verdict, _) = simulate(&parse(&input)?, rights);
                json!({"text": picture.page(FILE, &verdict, None)})
            }
        })
    }
}

impl Upload {
    /// What `read` makes of the file, with its warnings or its trouble, and the text that they point at.
    fn read(
        &self,
        read: impl FnOnce(Vec<u8>) -> Result<(Value, Vec<String>), Trouble>,
    ) -> Result<Value, Trouble> {
        let bytes: Vec<_> = self.bytes.chars().map(|byte| byte as u8).collect();
        let text = decode(FILE, bytes.clone())?;
        let (mut answer, warnings) =
            read(bytes).unwrap_or_else(|why| (why.to_answer(), Vec::new()));
        answer["warnings"] =
            json!(Vec::from_iter(warnings.iter().map(|it| Trouble::from_message(it))));
        answer["text"] = text.into();
        Ok(answer)
    }
}

fn parse(input: &str) -> Result<Scenario, Trouble> {
    let (scenario, _) = Scenario::parse(FILE, input.as_bytes())?;
    check(&scenario).map(|()| scenario)
}

/// As `launcher FILE --simulate --check` does.
fn simulate(scenario: &Scenario, rights: bool) -> (Picture, Verdict, Traffic) {
    let (mut picture, mut checker) = (Picture::new(rights), Checker::new(Guarantees::ALL));
    let mut observe = |timed: Timed| {
        checker.record(&timed);
        picture.record(&timed);
    };
    let rules = scenario.settings.rules();
    let mut world = World::new(scenario, &rules, rules.seed, Stored::default(), Some(&mut observe));
    world.list_messages();
    let results = world.run(rules.whole_run(scenario));
    world.conclude();
    let (at, traffic) = (world.now(), world.traffic());
    let flaw = audit(&mut world, scenario, &rules, &results);
    drop(world);
    observe(Timed { at, event: results.ending(&scenario.visits, scenario.format) });
    flaw.iter().for_each(|flaw| picture.note_flaw(flaw.to_string()));
    (picture, checker.finish(), traffic)
}

/// As `launcher grade FILE RESULT` does.
fn grade(scenario: &Scenario, bytes: Vec<u8>) -> Result<(Value, Vec<String>), Trouble> {
    let reading = Reading::of_either(&[Output { name: FILE.into(), bytes }])?;
    let (grade, _) = reading.grade(scenario, Terms::of(&scenario.settings.rules()));
    let class = match grade.mark() {
        Mark::Right => "good",
        Mark::NotJudged => "unjudged",
        Mark::Wrong => "bad",
    };
    Ok((json!({"grade": grade.to_string(), "class": class}), reading.warnings))
}

/// Runs the file's customers and switches under random faults, and shrinks the first that fails.
fn search(scenario: &Scenario, first: u64) -> Value {
    let chosen = scenario.settings.rules();
    let exploration = Exploration {
        workload: Some(scenario),
        branches: 0,
        operations: 0,
        first_seed: first,
        runs: SEARCH_ROUND,
        threads: 1,
        insist: &|rules: &mut Rules| *rules = chosen,
    };
    let findings = explore(&exploration, &|| ());
    let Some((case, flaw, events)) = findings.found else { return json!({"runs": findings.runs}) };
    let text = format!(
        "Run {} breaks a promise. Shrunk from {} to {}, with {}. {flaw}",
        first + findings.runs,
        count(events as u64, "event"),
        case.steps(),
        count(case.scenario.faults.len() as u64, "fault"),
    );
    json!({"text": text, "file": editable(&case.into_file())})
}

#[cfg(test)]
mod tests;
