//! Running programs in a scratch directory, and waiting for conditions.

use std::fs::{self, File};
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use serde_json::Value;

pub fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

pub fn programs() -> &'static Path {
    Path::new(env!("CARGO_BIN_EXE_launcher")).parent().unwrap()
}

/// Waits for a condition. The bound is only there to end a test that would hang.
pub fn until<T>(what: &str, mut condition: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + Duration::from_secs(90);
    loop {
        if let Some(value) = condition() {
            return value;
        }
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Copies as `cp -R` does.
pub fn copy_tree(from: &Path, to: &Path) {
    let to = if to.is_dir() { to.join(from.file_name().unwrap()) } else { to.into() };
    if from.is_dir() {
        fs::create_dir_all(&to).unwrap();
        from.read_dir().unwrap().for_each(|entry| copy_tree(&entry.unwrap().path(), &to));
    } else {
        fs::copy(from, to).unwrap();
    }
}

#[derive(Debug)]
pub struct Ended {
    pub code: Option<i32>,
    pub out: String,
    pub err: String,
}

impl Ended {
    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "{self:#?}");
        self
    }

    /// Checks the exit code, and that the output or the errors hold these words.
    #[track_caller]
    pub fn says(self, code: i32, words: &str) -> Self {
        assert!(self.out.contains(words) || self.err.contains(words), "no {words:?} in {self:#?}");
        self.exits(code)
    }

    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.exits(0).out).unwrap()
    }

    /// The balances in a result of any format, in order.
    #[track_caller]
    pub fn balances(self) -> Vec<i64> {
        let result = self.json();
        let entries = result.as_array().unwrap().iter();
        let entries = entries.flat_map(|entry| {
            entry["recv"].as_array().map_or(std::slice::from_ref(entry), Vec::as_slice)
        });
        entries.filter_map(|entry| entry["balance"].as_i64()).collect()
    }
}

/// A process that is killed when the test ends.
pub struct Running {
    process: Child,
    out: tempfile::NamedTempFile,
    err: tempfile::NamedTempFile,
}

impl Running {
    pub fn id(&self) -> u32 {
        self.process.id()
    }

    pub fn signal(&self, name: &str) {
        signal(self.id(), name);
    }

    pub fn output(&self) -> String {
        fs::read_to_string(self.out.path()).unwrap()
    }

    pub fn errors(&self) -> String {
        fs::read_to_string(self.err.path()).unwrap()
    }

    pub fn wait_to_say(&self, words: &str) {
        until(&format!("it says {words:?}"), || self.errors().contains(words).then_some(()));
    }

    pub fn wait(mut self) -> Ended {
        let code = until("the process ends", || self.process.try_wait().unwrap()).code();
        Ended { code, out: self.output(), err: self.errors() }
    }

    /// Windows has no signal for one process, so there it is killed.
    pub fn stop(self) {
        if cfg!(windows) {
            return;
        }
        self.signal("TERM");
        self.wait().exits(0);
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

pub fn signal(process: u32, name: &str) {
    assert!(
        Command::new("sh")
            .args(["-c", &format!("kill -{name} {process}")])
            .status()
            .unwrap()
            .success()
    );
}

/// A scratch directory that holds a copy of `input/`.
pub struct Scratch {
    directory: tempfile::TempDir,
    /// Locks that keep other tests off this one's ports.
    reserved: Vec<File>,
}

impl Scratch {
    pub fn new() -> Self {
        let directory = tempfile::tempdir().unwrap();
        copy_tree(&root().join("input"), directory.path());
        Self { directory, reserved: Vec::new() }
    }

    /// With `bank.json`, whose branches have ports of their own.
    pub fn with_bank(branches: u16, balance: i64) -> Self {
        let mut scratch = Self::new();
        let base = scratch.base_port();
        let entry = |id| {
            format!(
                r#"{{"id": {id}, "type": "branch", "balance": {balance}, "address": "127.0.0.1:{}"}}"#,
                base + id
            )
        };
        scratch.write(
            "bank.json",
            &format!("[{}]", (1..=branches).map(entry).collect::<Vec<_>>().join(",")),
        );
        scratch
    }

    /// The first of eight free ports, below those that the system hands out by itself.
    pub fn base_port(&mut self) -> u16 {
        let reserve = |base: u16| {
            let lock =
                File::create(Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("port-{base}")))
                    .ok()?;
            lock.try_lock().ok()?;
            (base..base + 8)
                .all(|port| TcpListener::bind(("127.0.0.1", port)).is_ok())
                .then_some((base, lock))
        };
        let start = 12_000 + 8 * (std::process::id() % 1_000) as u16;
        let (base, lock) = (start..32_000).step_by(8).find_map(reserve).unwrap();
        self.reserved.push(lock);
        base
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub fn write(&self, name: &str, contents: &str) {
        fs::write(self.path(name), contents).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    /// A line for sh, or on Windows for cmd, with the three programs on its path and no settings in
    /// its environment.
    pub fn command(&self, line: &str) -> Command {
        let mut command = self.program(if cfg!(windows) { "cmd" } else { "sh" });
        #[cfg(windows)]
        std::os::windows::process::CommandExt::raw_arg(&mut command, format!("/c {line}"));
        #[cfg(unix)]
        command.args(["-c", line]);
        command
    }

    fn program(&self, name: &str) -> Command {
        let path = std::env::var_os("PATH").unwrap();
        let path = std::iter::once(programs().into()).chain(std::env::split_paths(&path));
        let mut command = Command::new(name);
        // Windows cannot do without its own variables.
        let is_kept = |name: &str| cfg!(windows) && !name.starts_with("SESSION_BANK_");
        command
            .current_dir(self.directory.path())
            .env_clear()
            .envs(std::env::vars_os().filter(|(name, _)| is_kept(&name.to_string_lossy())))
            .env("PATH", std::env::join_paths(path).unwrap())
            .stdin(Stdio::null());
        command
    }

    /// Starts a program, whose words are quoted as for sh. On Windows no shell runs it, since none
    /// could make way for it.
    pub fn start(&self, line: &str) -> Running {
        if cfg!(unix) {
            return self.start_with(self.command(&format!("exec {line}")), None);
        }
        let words = shlex::split(line).unwrap();
        let words = words.strip_prefix(&["env".into()]).unwrap_or(&words);
        let variables: Vec<_> = words.iter().map_while(|word| word.split_once('=')).collect();
        let mut command = self.program(&words[variables.len()]);
        command.args(&words[variables.len() + 1..]).envs(variables);
        self.start_with(command, None)
    }

    pub fn start_with(&self, mut command: Command, errors: Option<Stdio>) -> Running {
        let [out, err] =
            [(); 2].map(|()| tempfile::NamedTempFile::new_in(self.directory.path()).unwrap());
        let append = |file: &tempfile::NamedTempFile| {
            File::options().append(true).open(file.path()).unwrap()
        };
        let process = command
            .stdout(append(&out))
            .stderr(errors.unwrap_or_else(|| append(&err).into()))
            .spawn()
            .unwrap();
        Running { process, out, err }
    }

    pub fn run(&self, line: &str) -> Ended {
        self.start(line).wait()
    }

    /// Starts a branch of `bank.json`, and waits until it serves.
    pub fn branch(&self, id: u32, flags: &str) -> Running {
        let branch = self.start(&format!("branch bank.json --id {id} -v -q {flags}"));
        branch.wait_to_say("Listen on");
        branch
    }

    /// A command of `customer` to the branches of `bank.json`.
    pub fn customer(&self, words: &str) -> Ended {
        self.run(&format!("customer bank.json {words} --retry 20ms -q"))
    }

    /// Waits until every branch is up and has recovered, and all have the same writes.
    pub fn wait_for_agreement(&self, flags: &str) -> String {
        until("the branches agree", || {
            let table = self.run(&format!("launcher status bank.json {flags}")).out;
            let is_settled = |row: &str| {
                matches!(row.split_whitespace().collect::<Vec<_>>()[..], [_, _, "up", _, "0", ..])
            };
            let is_row =
                |line: &&str| !line.starts_with("branch ") && !line.starts_with("payment ids");
            table.lines().filter(is_row).all(is_settled).then_some(table)
        })
    }
}
