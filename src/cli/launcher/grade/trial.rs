//! One run of someone's program on one input.

use std::path::Path;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::keeper::POLL;
use super::process::{CommandLine, Ended, Process, RESULT_BYTES, Role};
use super::result_path::ResultPath;
use crate::bank::show_duration;
use crate::cli::Exit;

pub(super) const STANDARD_OUTPUT: &str = "standard output";
/// How long the client is held back for a server that is not seen to listen.
const FIRST_PORT: Duration = Duration::from_secs(10);
/// The same for a server that listens on fewer ports than it has branches, or that never did.
const NEXT_PORT: Duration = Duration::from_secs(2);

/// Someone's program, and how it is run.
pub(super) struct Program<'a> {
    client: &'a CommandLine,
    server: Option<&'a CommandLine>,
    result: Option<ResultPath>,
    timeout: Duration,
    first_port: Duration,
    /// Here, and not in a run, so that they can be stopped when the run is interrupted.
    running: Vec<Process>,
}

/// What a run gave.
pub(super) struct Trial {
    /// The result's bytes, or why there is none.
    pub result: Result<Vec<u8>, String>,
    pub has_timed_out: bool,
    /// How each command ended, and the last that it printed.
    pub endings: Vec<String>,
}

impl<'a> Program<'a> {
    pub fn new(
        client: &'a CommandLine,
        server: Option<&'a CommandLine>,
        result: Option<ResultPath>,
        timeout: Duration,
    ) -> Self {
        Self { client, server, result, timeout, first_port: FIRST_PORT, running: Vec::new() }
    }

    /// What messages call the result.
    pub fn result_name(&self) -> String {
        self.result.as_ref().map_or(STANDARD_OUTPUT.into(), |file| file.path.display().to_string())
    }

    pub async fn run(&mut self, input: &Path, branches: usize) -> Result<Trial, Exit> {
        self.result.iter().try_for_each(ResultPath::clear)?;
        if let Some(server) = self.server {
            self.running.push(Process::start(server, input, Role::Server)?);
            self.wait_for_server(branches).await;
        }
        let server_failed = self.running.first_mut().is_some_and(Process::has_ended);
        let mut has_timed_out = false;
        if !server_failed {
            let role = if self.result.is_some() { Role::WritesResult } else { Role::PrintsResult };
            self.running.push(Process::start(self.client, input, role)?);
            has_timed_out = !self.wait_for_client().await;
        }
        let ended = self.stop().await;
        if let Some(failure) = ended.iter().find_map(Ended::failure_to_start) {
            return Err(Exit::Usage(failure.clone()));
        }
        let names = self.server.map(|_| "the server").into_iter().chain(["the program"]);
        let endings =
            names.zip(&ended).filter_map(|(name, ended)| tell_ending(name, ended)).collect();
        let result = if server_failed {
            Err("the server ended before the client was started".into())
        } else if has_timed_out {
            Err(format!("the program did not end within {}", show_duration(self.timeout)))
        } else {
            self.collect(ended)
        };
        Ok(Trial { result, has_timed_out, endings })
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
            let listening = server.listening_ports();
            if listening > ports {
                (ports, deadline) = (listening, Instant::now() + NEXT_PORT);
            }
        }
        if ports == 0 {
            self.first_port = NEXT_PORT;
        }
    }

    /// Whether the client ended, or gave too large a result, in time.
    async fn wait_for_client(&mut self) -> bool {
        let Some(client) = self.running.last_mut() else { return true };
        let deadline = Instant::now() + self.timeout;
        while Instant::now() < deadline {
            let is_too_large = self.result.as_ref().is_some_and(ResultPath::is_too_large);
            if client.has_ended() || client.has_printed_too_much() || is_too_large {
                return true;
            }
            sleep(POLL).await;
        }
        false
    }

    fn collect(&self, mut ended: Vec<Ended>) -> Result<Vec<u8>, String> {
        let bytes = match &self.result {
            Some(file) => file.read(),
            None => ended.pop().map(|client| client.result).filter(|bytes| !bytes.is_empty()),
        };
        match bytes {
            None => Err(format!("the program wrote nothing to {}", self.result_name())),
            Some(bytes) if bytes.len() > RESULT_BYTES => {
                Err(format!("the result is larger than {} MiB", RESULT_BYTES >> 20))
            }
            Some(bytes) => Ok(bytes),
        }
    }
}

/// Nothing, for a command that printed no log and did not fail.
fn tell_ending(name: &str, ended: &Ended) -> Option<String> {
    let code = ended.code.filter(|code| *code != 0).map(|code| format!("exited with code {code}"));
    let log =
        (!ended.log.is_empty()).then(|| format!("last printed:\n    {}", ended.log.join("\n    ")));
    let parts: Vec<_> = code.into_iter().chain(log).collect();
    (!parts.is_empty()).then(|| format!("{name} {}", parts.join(", and ")))
}
