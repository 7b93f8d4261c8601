//! The process that stands between the grader and someone's command, and sees that all of it ends.
//!
//! The grader runs its own executable as a keeper, which runs the command. When the keeper's
//! standard input ends, which happens however the grader ends, `kill -9` included, the keeper kills
//! the command's process group, or on Windows its job. On Linux it also adopts and kills what has
//! left the group.
//!
//! The command's own input stays open and silent, as a terminal's does, until the keeper reads a line.

use std::ffi::{OsStr, OsString};
use std::io::{ErrorKind, Read, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use clap::Args;

use super::system;

pub(crate) const COMMAND: &str = "keeper-process";
/// How a keeper's standard error begins if there is no such command.
pub(super) const CANNOT_START: &str = "cannot start ";
pub(super) const POLL: Duration = Duration::from_millis(20);

#[derive(Args)]
#[group(skip)]
pub(crate) struct Arguments {
    /// If the command ends well, let what it started in the background run on
    #[arg(long)]
    stay: bool,
    /// This is a new network, whose loopback is still down
    #[arg(long)]
    loopback: bool,
    #[arg(last = true, required = true)]
    words: Vec<OsString>,
}

/// The command that starts a keeper of these words.
pub(super) fn command(words: &[OsString], stay: bool) -> std::io::Result<Command> {
    let mut command = Command::new(std::env::current_exe()?);
    command.arg(COMMAND).args(stay.then_some("--stay")).arg("--").args(words);
    // A signal to the grader's group, such as Ctrl-C, must leave the keeper to do its work.
    #[cfg(unix)]
    std::os::unix::process::CommandExt::process_group(&mut command, 0);
    #[cfg(windows)]
    {
        const CREATE_NEW_PROCESS_GROUP: u32 = 0x200;
        std::os::windows::process::CommandExt::creation_flags(
            &mut command,
            CREATE_NEW_PROCESS_GROUP,
        );
    }
    // These may name a live bank's files, and the command may well be `branch` or `customer`.
    let names = std::env::vars_os().map(|(name, _)| name);
    for name in names.filter(|name| name.as_encoded_bytes().starts_with(b"SESSION_BANK_")) {
        command.env_remove(name);
    }
    Ok(command)
}

/// Ways to run a command in a network of its own, as the words to put before it. The first also
/// hides all other processes from it, which a container may not allow.
pub(crate) fn private_networks() -> std::io::Result<Vec<Vec<OsString>>> {
    let keeper =
        [std::env::current_exe()?.into(), COMMAND.into(), "--loopback".into(), "--".into()];
    let unshare = |more: &[&str]| {
        let words = ["unshare", "--user", "--map-root-user", "--net"].iter().chain(more);
        words.map(OsString::from).chain(keeper.clone()).collect()
    };
    let ways = [unshare(&["--pid", "--fork", "--mount-proc"]), unshare(&[])];
    Ok(if cfg!(target_os = "linux") { ways.into() } else { Vec::new() })
}

/// Runs the command, and exits with its code.
pub(crate) fn run(Arguments { stay, loopback, words }: &Arguments) -> ! {
    let network = if *loopback { system::raise_loopback() } else { Ok(()) };
    let code = network.and_then(|()| keep(words, *stay)).unwrap_or_else(|error| {
        let cause = explain(words[0].as_ref(), &error).unwrap_or(error.to_string());
        eprintln!("{CANNOT_START}{}: {cause}", words[0].display());
        127
    });
    std::process::exit(code)
}

/// Why a file that exists cannot be started. The system only says that something does not.
fn explain(program: &Path, error: &std::io::Error) -> Option<String> {
    let mut start = Vec::new();
    let file = program.is_file().then(|| std::fs::File::open(program))?.ok()?;
    file.take(200).read_to_end(&mut start).ok()?;
    let start = String::from_utf8_lossy(&start);
    let interpreter = start.strip_prefix("#!").and_then(|rest| rest.split('\n').next());
    Some(match (error.kind(), interpreter) {
        _ if !cfg!(unix) => return None,
        (ErrorKind::NotFound, _) if program.components().count() == 1 => {
            format!("it is not on PATH: write ./{}", program.display())
        }
        (ErrorKind::PermissionDenied, _) => "it is not executable: run chmod +x on it".into(),
        (_, Some(line)) if line.ends_with('\r') => {
            "its #! line has a Windows line end (CRLF): save it with Unix line ends".into()
        }
        (ErrorKind::NotFound, Some(line)) => {
            format!("the interpreter that its #! line names does not exist: {}", line.trim())
        }
        (_, None) => format!("{error}. A script needs a #! line, or its interpreter before it"),
        _ => return None,
    })
}

fn keep(words: &[OsString], stay: bool) -> std::io::Result<i32> {
    let (keyboard, mut keys) = std::io::pipe()?;
    let mut group = start(words, &keyboard)?;
    let (input_open, input_ended) = mpsc::channel::<()>();
    std::thread::spawn(move || {
        if std::io::stdin().read_exact(&mut [0]).is_err() {
            // The command is about to be killed, and must not first see its input end.
            return std::mem::forget(keys);
        }
        let _ = keys.write_all(b"\n");
        drop(keys);
        let _ = std::io::copy(&mut std::io::stdin(), &mut std::io::sink());
        drop(input_open);
    });
    let mut status = None;
    while input_ended.recv_timeout(POLL) == Err(RecvTimeoutError::Timeout) {
        status = group.leader_status();
        if status.is_some_and(|status| !(stay && status.success())) {
            break;
        }
    }
    group.kill();
    Ok(status.map_or(0, exit_code))
}

fn start(words: &[OsString], keyboard: &std::io::PipeReader) -> std::io::Result<Group> {
    let start_as = |program: &OsStr| {
        let mut command = Command::new(program);
        command.args(&words[1..]).stdin(keyboard.try_clone()?);
        Group::start(command)
    };
    start_as(&words[0]).or_else(|error| start_as(find_script(&words[0]).ok_or(error)?.as_ref()))
}

/// On Windows `mvn`, `gradle` and `npm` are scripts, which only cmd finds without their ending.
fn find_script(name: &OsStr) -> Option<PathBuf> {
    let path = std::env::var_os("PATH").filter(|_| cfg!(windows))?;
    let directories = std::iter::once(".".into()).chain(std::env::split_paths(&path));
    let names = [".cmd", ".bat"].map(|ending| [name, ending.as_ref()].join(OsStr::new("")));
    let mut scripts = directories.flat_map(|it: PathBuf| names.clone().map(|name| it.join(name)));
    scripts.find(|script| script.is_file())
}

/// A command, and all that it starts.
#[cfg(unix)]
struct Group(std::process::Child);

#[cfg(unix)]
impl Group {
    fn start(mut command: Command) -> std::io::Result<Self> {
        #[cfg(target_os = "linux")]
        let _ = rustix::process::set_child_subreaper(Some(rustix::process::getpid()));
        std::os::unix::process::CommandExt::process_group(&mut command, 0).spawn().map(Self)
    }

    fn leader_status(&mut self) -> Option<ExitStatus> {
        self.0.try_wait().ok().flatten()
    }

    fn kill(mut self) {
        use rustix::process::{Pid, Signal, kill_process_group};
        let _ = kill_process_group(Pid::from_child(&self.0), Signal::KILL);
        let _ = self.0.kill().and_then(|()| self.0.wait());
        #[cfg(target_os = "linux")]
        system::kill_children();
    }
}

#[cfg(windows)]
struct Group(Box<dyn process_wrap::std::ChildWrapper>);

#[cfg(windows)]
impl Group {
    fn start(command: Command) -> std::io::Result<Self> {
        use process_wrap::std::{CommandWrap, JobObject, KillOnDrop};
        CommandWrap::from(command).wrap(KillOnDrop).wrap(JobObject).spawn().map(Self)
    }

    fn leader_status(&mut self) -> Option<ExitStatus> {
        self.0.inner_mut().try_wait().ok().flatten()
    }

    fn kill(mut self) {
        let _ = self.0.kill();
    }
}

/// As a shell gives it: 128 and the number of a signal that ended the process.
fn exit_code(status: ExitStatus) -> i32 {
    #[cfg(unix)]
    if let Some(signal) = std::os::unix::process::ExitStatusExt::signal(&status) {
        return 128 + signal;
    }
    status.code().unwrap_or(1)
}
