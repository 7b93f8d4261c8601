//! Takes one program through its inputs, and explains each run that goes wrong.

use std::path::Path;
use std::time::Duration;

use super::ports::{self, Clash};
use super::proxy::Proxy;
use super::trial::{Commands, Program, Task, Trial, Trouble, hint};
use crate::bank::show_duration;
use crate::causal::Guarantee;
use crate::grade::answer::{Output, Reading, Remains};
use crate::grade::mark::{Grade, Mark, Mistake};
use crate::grade::messages::{Habits, Lateness, Pace, Traffic};
use crate::grade::score::{Exhibit, Marksheet, Record, Score};
use crate::grade::syllabus::{Case, Syllabus};

/// After so many inputs in a row that ran out of time and earned nothing, the rest are not run. But
/// a program that makes calls may be stuck on those inputs alone, so it still gets the small ones.
const TIME_OUTS: usize = 2;
/// How often the first small input that fails is run again, to see whether it always does.
const REPEATS: usize = 2;
/// What a run with holds gets on top of twice its time.
const TIME_FOR_HOLDS: Duration = Duration::from_secs(30);

const UNSEEN: &str = "the program's gRPC calls could not be seen, so it was not tested whether each \
                      request goes to its branch, or whether the guarantees hold when propagation \
                      is late";

pub(crate) struct Exam<'a> {
    syllabus: &'a Syllabus,
    program: Program<'a>,
    timeout: Option<Duration>,
    /// None for a program that does not work through the proxy.
    habits: Option<Habits>,
    was_followed: bool,
    /// It has met a branch that was behind, and been right.
    was_late: bool,
    /// It has given a right result and then not ended.
    lingers: bool,
    time_outs: usize,
    has_repeated: bool,
    notes: Vec<String>,
    exhibit: Option<(Interest, Exhibit)>,
}

/// What makes a run worth drawing, the weightiest first.
#[derive(PartialEq, PartialOrd)]
struct Interest {
    has_a_mistake: bool,
    is_clear: bool,
    is_wrong: bool,
    was_held: bool,
}

/// What came of one input.
pub(crate) struct Sitting {
    pub score: Score,
    /// The outputs that were taken for its result.
    pub result: Vec<Output>,
}

/// One run, judged.
struct Attempt {
    sitting: Sitting,
    /// None if there is no result to grade.
    grade: Option<Grade>,
    traffic: Option<Traffic>,
    was_stopped: bool,
}

impl Attempt {
    fn is_sound(&self) -> bool {
        self.grade.as_ref().is_some_and(Grade::is_sound)
    }
}

impl<'a> Exam<'a> {
    pub fn new(syllabus: &'a Syllabus, commands: Commands<'a>, timeout: Option<Duration>) -> Self {
        let mut notes = syllabus.notes.clone();
        if ![Some(commands.client), commands.server].iter().flatten().any(|it| it.takes_input()) {
            let note = "the command has no {input}, so the program was not told which file to read";
            notes.push(note.into());
        }
        Self {
            syllabus,
            program: Program::new(commands),
            timeout,
            habits: Some(Habits::default()),
            was_followed: false,
            was_late: false,
            lingers: false,
            time_outs: 0,
            has_repeated: false,
            notes,
            exhibit: None,
        }
    }

    /// The form of a case that suits what is known of the program so far.
    pub fn choose<'c>(&mut self, case: &'c Case) -> &'c Case {
        let Some(solo) = case.solo.as_ref().filter(|_| self.was_followed) else { return case };
        self.note("the given input has one customer, so each seeded input had only one too");
        solo
    }

    /// Grades the program on one input. A seeded one is written to `path` for each run.
    pub async fn sit(&mut self, case: &Case, path: &Path) -> Result<Sitting, Trouble> {
        if self.time_outs >= TIME_OUTS && !(self.was_followed && case.is_small()) {
            let why = "not run, since the program ran out of time on the two inputs before";
            return Ok(Sitting { score: Score::failed(&case.name, why), result: Vec::new() });
        }
        let mut calm = self.attempt(case, path, None).await?;
        self.time_outs = if calm.was_stopped && !calm.is_sound() { self.time_outs + 1 } else { 0 };
        if !calm.is_sound() {
            let is_cheap = case.is_small() && !calm.was_stopped;
            if is_cheap && !std::mem::replace(&mut self.has_repeated, true) {
                let line = self.repeat(case, path, &calm).await?;
                calm.sitting.score.add_lines(line);
            }
            return Ok(calm.sitting);
        }
        let traffic = calm.traffic.as_ref().filter(|it| case.is_held && it.is_followed());
        let Some(pace) = traffic.map(Traffic::pace) else { return Ok(calm.sitting) };

        let mut held = self.attempt(case, path, Some(pace)).await?;
        if !held.is_sound() {
            let line = "in this run each propagation was held back until a customer had asked \
                        another branch. With nothing held back, the result was right";
            held.sitting.score.add_lines([line.into()]);
            return Ok(held.sitting);
        }
        let needs_reads = matches!(
            case.guarantee,
            Some(Guarantee::MonotonicReads | Guarantee::WritesFollowReads)
        );
        let has_last_reads_only =
            held.grade.is_some_and(|it| it.events == case.scenario.visits.len());
        let note = match held.traffic.as_ref().map_or(Lateness::NothingToHold, Traffic::lateness) {
            Lateness::Met if needs_reads && has_last_reads_only => {
                "the result has only each customer's last balance, which cannot show a lack of \
                 monotonic-reads or writes-follow-reads"
            }
            Lateness::Met => {
                let text = &mut calm.sitting.score.text;
                let end = text.find('\n').unwrap_or(text.len());
                text.insert_str(end, ", also with propagation held back");
                self.was_late = true;
                return Ok(calm.sitting);
            }
            Lateness::ReplyWaits => {
                "each write reached the other branches before it was answered. That keeps every \
                 guarantee, so no write set was needed"
            }
            Lateness::CustomerWaits => {
                "the customers did not go on until the propagation had arrived, so none of them \
                 met a branch that was behind"
            }
            Lateness::NothingToHold => {
                "no call was seen to pass a write on, so it was not tested whether the guarantees \
                 hold when propagation is late"
            }
        };
        self.note(note);
        Ok(calm.sitting)
    }

    /// Ends what an interruption has left running.
    pub async fn stop(&mut self) {
        self.program.stop().await;
    }

    /// The marksheet for these scores, which are in the syllabus's order.
    pub fn finish(mut self, scores: Vec<Score>, seed: u64) -> Marksheet {
        if self.syllabus.customers_move && !self.was_followed {
            self.note(UNSEEN);
        }
        let calm_only = self.syllabus.cases.iter().filter(|case| !case.is_held);
        let calm_only: Vec<_> = calm_only.filter_map(|case| Some(case.guarantee?.name())).collect();
        if self.was_late && !calm_only.is_empty() {
            let names = calm_only.join(" and ");
            self.note(&format!("to test {names} with propagation held back, add --guarantees all"));
        }
        let exhibit = self.exhibit.map(|(_, exhibit)| exhibit);
        Marksheet {
            seed: Some(seed),
            notes: self.notes,
            exhibit,
            ..self.syllabus.marksheet(scores)
        }
    }

    fn note(&mut self, note: &str) {
        if !self.notes.iter().any(|known| known == note) {
            self.notes.push(note.into());
        }
    }

    /// Runs a failed input again, and says so if it comes out otherwise.
    async fn repeat(
        &mut self,
        case: &Case,
        path: &Path,
        first: &Attempt,
    ) -> Result<Option<String>, Trouble> {
        // Many runs give right clocks, and as many give wrong ones.
        let are_clocks = self.syllabus.is_of_clocks;
        let outcome = |attempt: &Attempt| {
            let mistakes = attempt.grade.as_ref().filter(|_| !are_clocks).map(Grade::to_string);
            (attempt.is_sound(), mistakes)
        };
        let shown = self.exhibit.take();
        let mut line = None;
        for _ in 0..REPEATS {
            let again = self.attempt(case, path, None).await?;
            if outcome(&again) != outcome(first) {
                let what = if again.is_sound() { "was right" } else { "gave another result" };
                line = Some(format!(
                    "another run on the same input {what}, so the outcome depends on timing or \
                     chance. Look for a race, or for something that an earlier run leaves behind"
                ));
                break;
            }
        }
        self.exhibit = shown;
        Ok(line)
    }

    /// Runs the program once. With a pace, its propagation is held back.
    async fn attempt(
        &mut self,
        case: &Case,
        path: &Path,
        pace: Option<Pace>,
    ) -> Result<Attempt, Trouble> {
        let (syllabus, time) = (self.syllabus, self.timeout.unwrap_or(case.time()));
        let time = if pace.is_some() { 2 * time + TIME_FOR_HOLDS } else { time };
        let is_done = |remains: &Remains| {
            let reading = remains.read(syllabus.is_of_clocks);
            reading.is_ok_and(|(it, _)| syllabus.grade(case, &it, None, false).0.is_sound())
        };
        let mut reruns = 0..REPEATS;
        loop {
            case.text.iter().try_for_each(|text| std::fs::write(path, text))?;
            let proxy = match self.habits.clone().and_then(|it| Traffic::new(&case.scenario, it)) {
                Some(traffic) => Some(Proxy::start(traffic, pace).await?),
                None => None,
            };
            let is_done = self.lingers.then_some(&is_done as _);
            let task =
                Task { input: path, branches: case.scenario.branches.len(), time, proxy, is_done };
            let trial = self.program.run(task).await?;
            if let Some(Clash::Lent(lent)) = &trial.clash
                && reruns.next().is_some()
            {
                ports::wait_until_free(lent).await;
                continue;
            }
            if trial.seen.as_ref().is_some_and(|seen| seen.has_refused) {
                self.habits = None;
                self.note("the program calls another address than localhost, so it ran unwatched");
            } else {
                return Ok(self.judge(case, trial, time, pace.is_some()));
            }
        }
    }

    fn judge(&mut self, case: &Case, trial: Trial, time: Duration, was_held: bool) -> Attempt {
        let Trial { remains, was_stopped, endings, seen, clash } = trial;
        let traffic = seen.map(|seen| seen.traffic).filter(|traffic| !traffic.calls.is_empty());
        if let Some(traffic) = traffic.as_ref().filter(|it| it.is_telling() && it.is_followed()) {
            (self.habits, self.was_followed) = (Some(traffic.habits.clone()), true);
        }
        let too_long = format!("the program did not end within {}", show_duration(time));
        let (mut score, grade, clocks, result) = match self.read(&remains) {
            Ok((reading, result)) => {
                let (mut grade, clocks) =
                    self.syllabus.grade(case, &reading, traffic.as_ref(), was_held);
                if was_stopped && grade.is_sound() {
                    self.lingers = true;
                    let text = "the program gave its result, but did not end by itself".into();
                    grade.mistakes.push(Mistake::new("never ends", text, None).into_slip());
                }
                let mut score = Score::of(&case.name, &grade);
                if grade.events == 0 && grade.mistakes.is_empty() {
                    (score.mark, score.points) = (Mark::Right, 1.0);
                    score.text = "right: the input has no event that this result would show".into();
                }
                score.add_lines((was_stopped && !grade.is_sound()).then_some(too_long));
                if score.mark != Mark::Right || reading.has_stray_text {
                    score.add_lines(reading.warnings);
                }
                (score, Some(grade), clocks, result)
            }
            Err(_) if was_stopped => (Score::failed(&case.name, too_long), None, None, Vec::new()),
            Err(mut why) => {
                // After a crash, what is wrong with the output is beside the point.
                let ending = endings.last().and_then(|(_, client)| client.ending());
                if let Some(ending) = ending.filter(|_| remains.is_ok()) {
                    why = format!("the program {ending}, and gave no result");
                }
                let result = remains.map(|remains| remains.expected).unwrap_or_default();
                (Score::failed(&case.name, why), None, None, result)
            }
        };
        if score.mark != Mark::Right {
            // The log of a program that gave a whole result rarely says more than the grade does.
            let is_missing = |mistake: &Mistake| mistake.name == "no reply";
            let is_cut_short = grade.as_ref().is_none_or(|grade| {
                !grade.is_sound()
                    && (was_stopped || grade.right == 0 || grade.mistakes.iter().any(is_missing))
            });
            let is_unfinished = was_stopped || endings.iter().any(|(_, it)| it.has_failed());
            let stuck = traffic.as_ref().filter(|_| is_cut_short && is_unfinished);
            score.add_lines(stuck.and_then(Traffic::last_request));
            let told = endings.iter().filter(|(_, ended)| is_cut_short || ended.has_failed());
            score.add_lines(told.filter_map(|(name, ended)| ended.tell(name)));
        }
        if let Some(Clash::Listener { port, owner }) = clash.filter(|_| score.mark != Mark::Right) {
            let owner = owner.map_or("another process".into(), |id| format!("process {id}"));
            let why = format!(
                "{owner} had port {port} before this run, and may have answered in the \
                 program's place. Is a server still running in another terminal? End it, and let \
                 the grader start one for each input, if need be with --server"
            );
            score = Score::zero(&case.name, Mark::NotJudged, why);
            self.has_repeated = true;
            let sitting = Sitting { score, result };
            return Attempt { sitting, grade: None, traffic: None, was_stopped };
        }
        let record = clocks.map(Record::Clocks).or(traffic.clone().map(Record::Calls));
        let mistakes = grade.as_ref().map_or(&[][..], |grade| &grade.mistakes);
        record.into_iter().for_each(|record| self.consider(&score, record, mistakes, was_held));
        Attempt { sitting: Sitting { score, result }, grade, traffic, was_stopped }
    }

    /// The result of a run and the outputs that hold it, or why there is none.
    fn read(
        &mut self,
        remains: &Result<Remains, String>,
    ) -> Result<(Reading, Vec<Output>), String> {
        let (remains, are_clocks) = (remains.as_ref()?, self.syllabus.is_of_clocks);
        let (reading, outputs) = remains.read(are_clocks).map_err(|error| {
            let what = if are_clocks {
                "the Lamport clocks that this input asks for"
            } else {
                "the result"
            };
            match &remains.expected[..] {
                [only] if only.bytes.is_empty() => {
                    format!("the program wrote nothing to {}{}", only.name, hint(remains))
                }
                _ if remains.errors.is_some() => {
                    format!("{what} cannot be read: {error}{}", hint(remains))
                }
                _ => format!("{what} cannot be read: {error}"),
            }
        })?;
        if remains.errors.is_some() && remains.written.iter().any(|it| it.name == outputs[0].name) {
            self.note(
                "the result was taken from what the program wrote to disk. If you name its file \
                 with --result, each run starts without it, and an earlier one is kept",
            );
        }
        Ok((reading, outputs.into_iter().cloned().collect()))
    }

    /// Keeps a run for the pictures, if it has more to show than those before it.
    fn consider(&mut self, score: &Score, record: Record, mistakes: &[Mistake], was_held: bool) {
        let interest = Interest {
            has_a_mistake: mistakes.iter().any(|mistake| !mistake.is_slip),
            is_clear: !matches!(&record, Record::Calls(traffic) if !traffic.is_telling()),
            is_wrong: score.mark != Mark::Right,
            was_held,
        };
        if self.exhibit.as_ref().is_none_or(|(best, _)| interest > *best) {
            let how = if was_held { ", with propagation held back" } else { "" };
            let title = format!("The run on {}{how}.", score.name);
            self.exhibit = Some((interest, Exhibit { title, record, mistakes: mistakes.to_vec() }));
        }
    }
}
