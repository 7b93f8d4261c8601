//! One run of someone's program on one input.

use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::files::{self, RESULT_BYTES, ResultPath, Survey, fill_in};
use super::keeper::POLL;
use super::ports::{Clash, Others};
use super::process::{CommandLine, Ended, Process};
use super::proxy::{Proxy, Seen};
use crate::grade::answer::{Output, Remains};

/// How long the client is held back for a server that is not seen to listen.
const FIRST_PORT: Duration = Duration::from_secs(10);
/// The same for a server that listens on fewer ports than it has branches, or that never did.
const NEXT_PORT: Duration = Duration::from_secs(2);
/// A program that prints nothing and calls nobody for this long may be waiting for a key.
const QUIET: Duration = Duration::from_secs(5);
const LOOK_AT_PORTS: Duration = Duration::from_millis(200);

/// Why grading cannot go on.
pub(crate) enum Trouble {
    /// A command cannot be started, or a file cannot be used.
    Usage(String),
    System(std::io::Error),
}

impl From<std::io::Error> for Trouble {
    fn from(error: std::io::Error) -> Self {
        Self::System(error)
    }
}

/// How someone's program is run.
#[derive(Clone, Copy)]
pub(crate) struct Commands<'a> {
    pub client: &'a CommandLine,
    pub server: Option<&'a CommandLine>,
    /// The files that it writes its result to, if they are known.
    pub results: &'a [PathBuf],
}

pub(super) struct Program<'a> {
    commands: Commands<'a>,
    first_port: Duration,
    /// Here, and not in a run, so that they can be stopped when the run is interrupted.
    running: Vec<Process>,
    results: Vec<ResultPath>,
}

/// What a run is given.
pub(super) struct Task<'a> {
    pub input: &'a Path,
    pub branches: usize,
    pub time: Duration,
    pub proxy: Option<Proxy>,
    /// For a program that is known never to end: whether it has nothing left to do.
    pub is_done: Option<&'a dyn Fn(&Remains) -> bool>,
}

/// What a run gave.
pub(super) struct Trial {
    /// Or why there can be no result.
    pub remains: Result<Remains, String>,
    pub was_stopped: bool,
    /// Each command's name, and how it ended.
    pub endings: Vec<(&'static str, Ended)>,
    pub seen: Option<Seen>,
    pub clash: Option<Clash>,
}

impl<'a> Program<'a> {
    pub fn new(commands: Commands<'a>) -> Self {
        Self { commands, first_port: FIRST_PORT, running: Vec::new(), results: Vec::new() }
    }

    pub async fn run(&mut self, task: Task<'_>) -> Result<Trial, Trouble> {
        let Commands { client, server, results } = self.commands;
        for path in results {
            self.results
                .push(ResultPath::claim(fill_in(path, task.input)).map_err(Trouble::Usage)?);
        }
        let (survey, mut others) = (Survey::take(), Others::now());
        let variables = task.proxy.as_ref().map(Proxy::variables).unwrap_or_default();
        if let Some(server) = server {
            self.running.push(Process::server(&server.words(task.input), &variables)?);
            self.wait_for_server(task.branches).await;
        }
        let server_failed = self.running.first_mut().is_some_and(Process::has_ended);
        let mut was_stopped = false;
        if !server_failed {
            let words = client.words(task.input);
            self.running.push(Process::client(&words, &variables, results.is_empty())?);
            was_stopped = !self.wait_for_client(&task, &survey, &mut others).await;
        }
        let ended = self.stop().await;
        if let Some(failure) = ended.iter().find_map(Ended::failure_to_start) {
            return Err(Trouble::Usage(failure));
        }
        let remains = match ended.last() {
            Some(client) if !server_failed => self.collect(&survey, &client.output, &client.errors),
            _ => Err("the server ended before the client was started".into()),
        };
        self.results.clear();
        let names = server.map(|_| "the server").into_iter().chain(["the program"]);
        let seen = task.proxy.map(Proxy::finish);
        let clash = others.clash(seen.iter().flat_map(|seen| seen.ports.iter().copied()), &ended);
        Ok(Trial { remains, was_stopped, endings: names.zip(ended).collect(), seen, clash })
    }

    /// Ends whatever runs, the client first. The answer has the server first.
    pub async fn stop(&mut self) -> Vec<Ended> {
        let mut ended = Vec::new();
        while let Some(process) = self.running.pop() {
            ended.insert(0, process.stop().await);
        }
        ended
    }

    /// Waits until the server listens on a port for each branch, or has stopped opening ports.
    async fn wait_for_server(&mut self, branches: usize) {
        let Some(server) = self.running.last_mut() else { return };
        let (mut ports, mut deadline) = (0, Instant::now() + self.first_port);
        while ports < branches && Instant::now() < deadline && !server.has_ended() {
            sleep(POLL).await;
            let listening = server.ports().len();
            if listening > ports {
                (ports, deadline) = (listening, Instant::now() + NEXT_PORT);
            }
        }
        if ports == 0 {
            self.first_port = NEXT_PORT;
        }
    }

    /// Whether the client ended in time, or there is no point in waiting for it.
    async fn wait_for_client(
        &mut self,
        task: &Task<'_>,
        survey: &Survey,
        others: &mut Others,
    ) -> bool {
        let (start, mut activity) = (Instant::now(), 0);
        let (mut quiet_since, mut next_look) = (start, start);
        while start.elapsed() < task.time {
            if Instant::now() >= next_look {
                others.look(&self.running);
                next_look = Instant::now() + LOOK_AT_PORTS;
            }
            let printed: usize = self.running.iter().map(Process::printed).sum();
            let so_far = printed + task.proxy.as_ref().map_or(0, Proxy::calls);
            let Some(client) = self.running.last_mut() else { break };
            if client.has_ended()
                || client.has_printed_too_much()
                || self.results.iter().any(ResultPath::is_too_large)
                || task.proxy.as_ref().is_some_and(Proxy::has_refused)
            {
                return true;
            } else if so_far > activity {
                (activity, quiet_since) = (so_far, Instant::now());
            } else if quiet_since.elapsed() >= QUIET {
                quiet_since = Instant::now();
                client.press_enter().await;
                if let Some(is_done) = task.is_done {
                    let [output, errors] = client.so_far();
                    if self.collect(survey, &output, &errors).is_ok_and(|it| is_done(&it)) {
                        return false;
                    }
                }
            }
            sleep(POLL).await;
        }
        false
    }

    fn collect(&self, survey: &Survey, output: &[u8], errors: &[u8]) -> Result<Remains, String> {
        let stream = |name: &str, bytes: &[u8]| Output { name: name.into(), bytes: bytes.into() };
        let mut remains = Remains { written: survey.written(), ..Remains::default() };
        if self.results.is_empty() {
            remains.expected.push(stream("standard output", output));
            remains.errors = Some(stream("standard error", errors));
        }
        for ResultPath { path, .. } in &self.results {
            let missing =
                || format!("the program wrote nothing to {}{}", path.display(), hint(&remains));
            remains.expected.push(files::read(path).ok_or_else(missing)?);
        }
        if remains.expected.iter().any(|output| output.bytes.len() > RESULT_BYTES) {
            return Err(format!("the result is larger than {} MiB", RESULT_BYTES >> 20));
        }
        Ok(remains)
    }
}

/// The other files that a program wrote, as a line to follow one that says its result is missing.
pub(super) fn hint(remains: &Remains) -> String {
    let names: Vec<_> = remains.written.iter().map(|file| file.name.as_str()).collect();
    if names.is_empty() {
        return String::new();
    }
    format!(
        "\nit wrote {}. Name the result with --result, where {{name}} stands for the input's name",
        names.join(", ")
    )
}
