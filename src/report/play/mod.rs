//! The playground: a page that edits an input file, and the answers to its questions.
//!
//! The page holds the file and its earlier versions. Each [`Question`] brings the whole file, and is
//! answered by the simulator, the checker and the [`Picture`] that the command line uses. Nothing is
//! kept between two questions.

mod lessons;

use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use self::lessons::LESSONS;
use super::timeline::LANES;
use super::{Picture, page};
use crate::bank::{Event, Timed, count, exact_duration};
use crate::causal::Guarantees;
use crate::check::{Checker, Verdict};
use crate::scenario::{FileSettings, Format, InputError, Rules, Scenario};
use crate::sim::{Exploration, Stored, World, explore};

/// The most that a file may hold. Branches and customer entries are limited to the diagram's lanes.
const EVENTS: usize = 200;
const FAULTS: usize = 50;

/// A search tries this many runs, in rounds, and begins no round after this time.
const SEARCH_RUNS: u64 = 500;
const SEARCH_ROUND: u64 = 5;
const SEARCH_TIME: Duration = Duration::from_secs(3);

/// What the page saves the file as.
const FILE: &str = "playground.json";

/// The path, the media type and the text of each part of the page.
pub(crate) const PARTS: [(&str, &str, &str); 7] = [
    ("/", "text/html", include_str!("play.html")),
    ("/page.css", "text/css", page::STYLE),
    ("/page.js", "text/javascript", page::SCRIPT),
    ("/play/play.css", "text/css", include_str!("play.css")),
    ("/play/play.js", "text/javascript", include_str!("play.js")),
    ("/play/editor.js", "text/javascript", include_str!("editor.js")),
    ("/play/menu.js", "text/javascript", include_str!("menu.js")),
];

#[derive(Deserialize)]
pub(crate) struct Question {
    want: Want,
    /// An input file.
    input: String,
    seed: String,
    /// Whether to draw rights even where they do not matter.
    rights: bool,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Want {
    /// The run, as markup for the page.
    Run,
    /// A small case that breaks a promise.
    Break,
    /// These three are files to save.
    Input,
    Diagram,
    Report,
}

/// Why a question has no answer, with the line of the input or the key of the control at fault.
#[derive(Debug, Default, Serialize)]
pub(crate) struct Trouble {
    pub cause: String,
    line: Option<usize>,
    key: Option<&'static str>,
}

impl Trouble {
    pub fn new(cause: impl Into<String>) -> Self {
        Self { cause: cause.into(), ..Self::default() }
    }

    fn about(key: &'static str, cause: impl Into<String>) -> Self {
        Self { key: Some(key), ..Self::new(cause) }
    }

    pub fn to_answer(&self) -> Value {
        json!({ "trouble": self })
    }
}

impl From<InputError> for Trouble {
    fn from(error: InputError) -> Self {
        // `file:line:column: cause`, above an excerpt that the page has no use for.
        let text = error.to_string();
        let first = text.lines().next().unwrap_or_default();
        match first.splitn(4, ':').collect::<Vec<_>>()[..] {
            [_, line, _, cause] => Self { line: line.parse().ok(), ..Self::new(cause.trim()) },
            _ => Self::new(first),
        }
    }
}

/// What the page can start from: the user's file if there is one, and the lessons.
pub(crate) fn starts(file: Option<(&str, &Scenario)>, seed: u64) -> Result<Value, Trouble> {
    let mut starts = Vec::new();
    if let Some((name, scenario)) = file {
        check(scenario)?;
        let advice =
            "Change a switch, or click a message or a branch's line. Your file stays as it is.";
        starts.push(json!({"title": name, "advice": advice, "file": editable(scenario, seed)}));
    }
    for lesson in LESSONS {
        let (scenario, _) = Scenario::parse(lesson.title, lesson.input.as_bytes())?;
        let file = editable(&scenario, seed);
        starts.push(json!({"title": lesson.title, "advice": lesson.advice, "file": file}));
    }
    Ok(starts.into())
}

impl Question {
    pub fn answer(&self) -> Result<Value, Trouble> {
        let (scenario, _) = Scenario::parse(FILE, self.input.as_bytes())?;
        check(&scenario)?;
        let seed = (self.seed.trim().parse())
            .map_err(|_| Trouble::about("seed", "a seed is a whole number from 0"))?;
        let command = format!("launcher {FILE} --simulate --seed {seed} --check");
        let text = match self.want {
            Want::Break => return Ok(search(&scenario)),
            Want::Input => format!("// Replay: {command}\n{}", scenario.to_json()),
            Want::Diagram => {
                let (picture, verdict) = self.simulate(&scenario, seed);
                picture.diagram(&verdict)
            }
            Want::Report => {
                let (picture, verdict) = self.simulate(&scenario, seed);
                picture.page(FILE, &verdict, None)
            }
            Want::Run => {
                let (picture, verdict) = self.simulate(&scenario, seed);
                picture.compose(&verdict, |page| page.to_string())
            }
        };
        Ok(json!({ "text": text }))
    }

    fn simulate(&self, scenario: &Scenario, seed: u64) -> (Picture, Verdict) {
        let (mut picture, mut checker) = (Picture::new(self.rights), Checker::new(Guarantees::ALL));
        let mut observe = |timed: Timed| {
            checker.record(&timed);
            picture.record(&timed);
        };
        let rules = scenario.settings.rules();
        let mut world = World::new(scenario, &rules, seed, Stored::default(), Some(&mut observe));
        let results = world.run(rules.whole_run(scenario));
        world.conclude();
        let at = world.now();
        drop(world);
        let result = scenario.format.result(&scenario.visits, &results.done);
        // A run in which a customer gave up has no result.
        if let (Ok(result), true) = (serde_json::from_str(&result), results.failures.is_empty()) {
            observe(Timed { at, event: Event::Result(result) });
        }
        (picture, checker.finish())
    }
}

/// Refuses a file that is too large for the page, or that cannot run.
fn check(scenario: &Scenario) -> Result<(), Trouble> {
    let events = scenario.visits.iter().map(|visit| visit.steps.len()).sum();
    for (key, size, most) in [
        ("branches", scenario.branches.len(), LANES),
        ("customers", scenario.visits.len(), LANES),
        ("events", events, EVENTS),
        ("faults", scenario.faults.len(), FAULTS),
    ] {
        if size > most {
            let cause = format!(
                "the playground takes up to {most} {key}, and this has {size}: \
                 `launcher FILE --simulate --report FILE.html` takes more"
            );
            return Err(Trouble::about(key, cause));
        }
    }
    let rules = scenario.settings.rules();
    rules.config(scenario).check_copies(rules.copies).map_err(|why| Trouble::about("copies", why))
}

/// Runs the file's customers and switches under random faults, and shrinks the first that fails.
fn search(scenario: &Scenario) -> Value {
    let (began, chosen) = (Instant::now(), scenario.settings.rules());
    let mut runs = 0;
    while runs < SEARCH_RUNS && began.elapsed() < SEARCH_TIME {
        let exploration = Exploration {
            workload: Some(scenario),
            branches: 0,
            operations: 0,
            first_seed: runs,
            runs: SEARCH_ROUND,
            threads: 1,
            insist: &|rules: &mut Rules| *rules = chosen,
        };
        let findings = explore(&exploration, &|| ());
        runs += findings.runs;
        if let Some((case, flaw, events)) = findings.found {
            let text = format!(
                "Run {runs} breaks a promise. Shrunk from {} to {}, with {}. {flaw}",
                count(events as u64, "event"),
                case.steps(),
                count(case.scenario.faults.len() as u64, "fault"),
            );
            return json!({"text": text, "file": editable(&case.scenario, case.seed)});
        }
    }
    let runs = count(runs, "run");
    json!({"text": format!("No break in {runs} under random faults. Switch a guarantee or escrow off, and ask again.")})
}

/// A file as the page edits it: in one spelling, with its settings first, and with every switch and
/// every event's branch written out, so that the page needs to know no default.
fn editable(scenario: &Scenario, seed: u64) -> Value {
    let rules = scenario.settings.rules();
    let settings = FileSettings::of(&rules);
    let plain = Scenario { format: Format::Balance, settings, ..scenario.clone() };
    let mut entries: Vec<Value> = serde_json::from_str(&plain.to_json()).unwrap_or_default();
    if entries.first().is_none_or(|first| first["type"] != "settings") {
        entries.insert(0, json!({"type": "settings"}));
    }
    let setup = rules.setup(scenario, seed, true);
    for (key, value) in [
        ("guarantees", json!(rules.guarantees)),
        ("withdrawals", json!(rules.withdrawals)),
        ("on-behind", json!(setup.on_behind)),
        ("copies", json!(rules.copies)),
        ("delay", json!(exact_duration(rules.delay))),
        ("concurrent", json!(rules.concurrent)),
    ] {
        entries[0][key] = value;
    }
    entries.iter_mut().for_each(quote_numbers);
    json!({"entries": entries, "seed": seed.to_string()})
}

/// An input file may have its numbers in quotes, where JavaScript does not round them.
fn quote_numbers(value: &mut Value) {
    match value {
        Value::Number(number) => *value = number.to_string().into(),
        Value::Array(items) => items.iter_mut().for_each(quote_numbers),
        Value::Object(members) => members.values_mut().for_each(quote_numbers),
        _ => {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ask(want: Want, input: &Value) -> Result<Value, Trouble> {
        Question { want, input: format!("{input:#}"), seed: "0".into(), rights: false }.answer()
    }

    fn entries(lesson: usize) -> Value {
        starts(None, 0).unwrap()[lesson]["file"]["entries"].take()
    }

    #[test]
    fn each_guarantees_lesson_breaks_when_its_switch_is_off() {
        for (lesson, off) in Guarantees::ALL.iter().enumerate() {
            let mut input = entries(lesson);
            let page = |input: &Value| ask(Want::Run, input).unwrap()["text"].to_string();
            assert!(page(&input).contains("No violation"));
            let others = Guarantees::ALL.iter().filter(|one| *one != off);
            input[0]["guarantees"] = json!(others.fold(Guarantees::NONE, Guarantees::with));
            assert!(page(&input).contains(&format!("<b>{off}</b>")), "{off}");
        }
    }

    #[test]
    fn a_file_comes_back_from_the_page_with_all_its_digits_and_faults() {
        let text = r#"[{"id": 1, "type": "branch", "balance": 9007199254740993},
            {"id": 2, "type": "branch", "balance": 9007199254740993},
            {"type": "link", "from": 1, "loss": 0.25},
            {"type": "partition", "groups": [[1]], "until": "1s"}]"#;
        let (before, _) = Scenario::parse("file", text.as_bytes()).unwrap();
        let saved = ask(Want::Input, &editable(&before, 0)["entries"]).unwrap();
        let (after, _) =
            Scenario::parse("file", saved["text"].as_str().unwrap().as_bytes()).unwrap();
        assert_eq!((after.opening, after.faults), (before.opening, before.faults));
    }

    #[test]
    fn a_file_that_is_too_large_is_refused_with_its_cause() {
        let branches = (0..13).map(|id| json!({"id": id, "type": "branch", "balance": 0}));
        let trouble = ask(Want::Run, &branches.collect()).unwrap_err();
        assert!(trouble.cause.contains("up to 12 branches, and this has 13"));
    }
}
