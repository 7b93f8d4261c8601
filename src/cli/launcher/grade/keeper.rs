//! The process that stands between the grader and someone's command, and sees that all of it ends.
//!
//! The grader runs its own executable as a keeper, which runs the command. When the keeper's
//! standard input ends, which happens however the grader ends, `kill -9` included, the keeper kills
//! the command's process group, or on Windows its job. On Linux it also adopts and kills what has
//! left the group. All that depends on the operating system is in this file.

use std::ffi::{OsStr, OsString};
use std::path::PathBuf;
use std::process::{Command, ExitStatus, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use clap::Args;

pub(in crate::cli::launcher) const COMMAND: &str = "keeper-process";
/// How a keeper's standard error begins if there is no such command.
pub(super) const CANNOT_START: &str = "cannot start ";
pub(super) const POLL: Duration = Duration::from_millis(20);

#[derive(Args)]
#[group(skip)]
pub(in crate::cli::launcher) struct Arguments {
    /// If the command ends well, let what it started in the background run on
    #[arg(long)]
    stay: bool,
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

/// Runs the command, and exits with its code.
pub(in crate::cli::launcher) fn run(Arguments { stay, words }: &Arguments) -> ! {
    let code = keep(words, *stay).unwrap_or_else(|error| {
        eprintln!("{CANNOT_START}{}: {error}", words[0].display());
        127
    });
    std::process::exit(code)
}

fn keep(words: &[OsString], stay: bool) -> std::io::Result<i32> {
    let mut group = start(words)?;
    let (input_open, input_ended) = mpsc::channel::<()>();
    std::thread::spawn(move || {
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

fn start(words: &[OsString]) -> std::io::Result<Group> {
    let start_as = |program: &OsStr| {
        let mut command = Command::new(program);
        command.args(&words[1..]).stdin(Stdio::null());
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
        linux::kill_children();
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

/// On how many TCP ports a keeper's processes listen. 0 where the system does not tell.
pub(super) fn listening_ports(_keeper: u32) -> usize {
    #[cfg(target_os = "linux")]
    return linux::listening_ports(_keeper);
    #[cfg(not(target_os = "linux"))]
    0
}

#[cfg(target_os = "linux")]
mod linux {
    use std::collections::BTreeSet;
    use std::fs;

    use rustix::process::{Pid, Signal, WaitOptions, kill_process, waitpid};

    /// Each process's id, with its parent's.
    fn processes() -> Vec<(u32, u32)> {
        let with_parent = |entry: fs::DirEntry| {
            let id = entry.file_name().to_str()?.parse().ok()?;
            let stat = fs::read(entry.path().join("stat")).ok()?;
            // The name stands in brackets and may hold anything. The state and the parent follow.
            let stat = String::from_utf8_lossy(&stat);
            Some((id, stat.rsplit_once(')')?.1.split_whitespace().nth(1)?.parse().ok()?))
        };
        fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(with_parent).collect()
    }

    /// Kills this process's children, and then the orphans that it inherits from them.
    pub fn kill_children() {
        loop {
            let children =
                processes().into_iter().filter(|(_, parent)| *parent == std::process::id());
            let children = children.filter_map(|(id, _)| Pid::from_raw(id.cast_signed()));
            let killed: Vec<_> =
                children.filter(|id| kill_process(*id, Signal::KILL).is_ok()).collect();
            if killed.is_empty() {
                return;
            }
            killed.into_iter().for_each(|id| _ = waitpid(Some(id), WaitOptions::empty()));
        }
    }

    pub fn listening_ports(keeper: u32) -> usize {
        const LISTENING: &str = "0A";
        let (processes, mut family) = (processes(), BTreeSet::from([keeper]));
        let mut known = 0;
        while known < family.len() {
            known = family.len();
            for (id, parent) in &processes {
                family.extend(family.contains(parent).then_some(*id));
            }
        }
        let files = family.iter().flat_map(|id| fs::read_dir(format!("/proc/{id}/fd")));
        let files: BTreeSet<_> =
            files.flatten().flatten().flat_map(|file| fs::read_link(file.path())).collect();
        let tables = ["/proc/net/tcp", "/proc/net/tcp6"].map(fs::read_to_string);
        let ports = tables.iter().flatten().flat_map(|table| table.lines()).filter_map(|line| {
            let columns: Vec<_> = line.split_whitespace().collect();
            let socket = std::path::PathBuf::from(format!("socket:[{}]", columns.get(9)?));
            (columns[3] == LISTENING && files.contains(&socket))
                .then(|| columns[1].rsplit(':').next())
        });
        ports.collect::<BTreeSet<_>>().len()
    }
}
