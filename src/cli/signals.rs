//! Ctrl-C, SIGTERM and SIGHUP.
//!
//! A program with nothing to tidy up leaves them to the system, which ends it. Any other asks for
//! an [`interruption`], and stops in good order when that comes. It may then be stuck in a call that
//! blocks, so the signals go to a thread of their own, which ends the process if nobody else does.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc;
use std::sync::{LazyLock, OnceLock};
use std::thread;
use std::time::Duration;

use tokio::runtime::{Builder, Runtime};
use tokio::sync::watch;

use self::system::Signals;
use super::{Exit, abandon};

/// How long a program has to notice that it is interrupted, and how much longer to stop.
const TO_NOTICE: Duration = Duration::from_secs(2);
const TO_STOP: Duration = Duration::from_secs(6);
/// An interrupted program waits half a second for a reader. That is counted in ticks, so that a
/// moment in which the whole machine stands still does not use it up.
const TICK: Duration = Duration::from_millis(20);
const PATIENCE_TICKS: u32 = 25;

static IS_CATCHING: AtomicBool = AtomicBool::new(false);
static IS_INTERRUPTED: LazyLock<watch::Sender<bool>> = LazyLock::new(Default::default);
static IS_NOTICED: AtomicBool = AtomicBool::new(false);
static ON_HANGUP: OnceLock<fn()> = OnceLock::new();

/// What every program needs from its start.
pub(super) fn prepare() -> Result<(), Exit> {
    system::survive_file_size_limit()?;
    // The first process of a container gets only the signals that it catches.
    if std::process::id() == 1 { catch() } else { Ok(()) }
}

/// Catches Ctrl-C, SIGTERM and the closing of the terminal from now on. The future ends when one
/// has come.
pub(super) fn interruption() -> Result<impl Future<Output = ()>, Exit> {
    catch()?;
    Ok(async {
        let _ = IS_INTERRUPTED.subscribe().wait_for(|is_interrupted| *is_interrupted).await;
        IS_NOTICED.store(true, SeqCst);
    })
}

/// Has SIGHUP call this, and not end the program. It must come before [`prepare`].
pub(super) fn on_hangup(action: fn()) {
    ON_HANGUP.get_or_init(|| action);
}

/// For a child, which gets each Ctrl-C together with its parent and leaves the stopping to that.
pub(super) fn ignore() -> Result<(), Exit> {
    // On Windows a signal is caught only while something listens for it.
    std::mem::forget(listen()?.1);
    Ok(())
}

/// Makes a call that can take any time, such as a write to a pipe that nobody reads. Soon after an
/// interruption this fails, and leaves the call behind.
pub(super) fn unless_interrupted<T: Send + 'static>(
    call: impl FnOnce() -> T + Send + 'static,
) -> Result<T, Exit> {
    if !IS_CATCHING.load(SeqCst) {
        return Ok(call());
    }
    let (done, result) = mpsc::channel();
    thread::Builder::new().spawn(move || drop(done.send(call())))?;
    let mut patience = PATIENCE_TICKS;
    while patience > 0 {
        match result.recv_timeout(TICK) {
            Ok(value) => return Ok(value),
            Err(_) => patience -= u32::from(*IS_INTERRUPTED.borrow()),
        }
    }
    IS_NOTICED.store(true, SeqCst);
    Err(Exit::interrupted())
}

fn catch() -> Result<(), Exit> {
    if IS_CATCHING.swap(true, SeqCst) {
        return Ok(());
    }
    let (runtime, mut signals) = listen()?;
    thread::Builder::new().spawn(move || {
        runtime.block_on(signals.next());
        IS_INTERRUPTED.send_replace(true);
        thread::sleep(TO_NOTICE);
        if IS_NOTICED.load(SeqCst) {
            thread::sleep(TO_STOP);
        }
        abandon()
    })?;
    Ok(())
}

fn listen() -> io::Result<(Runtime, Signals)> {
    let runtime = Builder::new_current_thread().enable_all().build()?;
    let signals = {
        let _inside = runtime.enter();
        Signals::new()?
    };
    Ok((runtime, signals))
}

#[cfg(unix)]
mod system {
    use std::io::{self, IsTerminal};

    use tokio::signal::unix::{Signal, SignalKind, signal};

    use super::{Builder, ON_HANGUP, TICK, thread};

    pub struct Signals {
        interrupt: Signal,
        terminate: Signal,
        hangup: Option<Signal>,
        had_terminal: bool,
    }

    impl Signals {
        pub fn new() -> io::Result<Self> {
            let had_terminal = has_terminal();
            // To catch SIGHUP where there is no terminal would undo `nohup`.
            let wants_hangup = had_terminal || ON_HANGUP.get().is_some();
            Ok(Self {
                interrupt: signal(SignalKind::interrupt())?,
                terminate: signal(SignalKind::terminate())?,
                hangup: wants_hangup.then(|| signal(SignalKind::hangup())).transpose()?,
                had_terminal,
            })
        }

        /// Ends when the program is to stop.
        pub async fn next(&mut self) {
            let mut is_terminal_in_doubt = false;
            loop {
                tokio::select! {
                    _ = self.interrupt.recv() => return,
                    _ = self.terminate.recv() => return,
                    Some(()) = async { self.hangup.as_mut()?.recv().await } => {
                        let Some(action) = ON_HANGUP.get() else { return };
                        let _ = thread::Builder::new().spawn(action);
                        is_terminal_in_doubt = self.had_terminal;
                    }
                    // A window that closes sends SIGHUP too, and may do so before it is gone. What
                    // ran in it must not stay behind and hold its ports.
                    () = tokio::time::sleep(10 * TICK), if is_terminal_in_doubt => {
                        if !has_terminal() {
                            return;
                        }
                    }
                }
            }
        }
    }

    fn has_terminal() -> bool {
        io::stdout().is_terminal() || io::stderr().is_terminal()
    }

    /// Uncaught, SIGXFSZ would kill the process before it could say which file is too large.
    pub fn survive_file_size_limit() -> io::Result<()> {
        let kind = SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw());
        Builder::new_current_thread()
            .enable_io()
            .build()?
            .block_on(async { signal(kind).map(drop) })
    }
}

#[cfg(windows)]
mod system {
    use std::io;

    use tokio::signal::windows::{CtrlBreak, CtrlC, CtrlClose, ctrl_break, ctrl_c, ctrl_close};

    pub struct Signals(CtrlC, CtrlBreak, CtrlClose);

    impl Signals {
        pub fn new() -> io::Result<Self> {
            Ok(Self(ctrl_c()?, ctrl_break()?, ctrl_close()?))
        }

        /// Ends when the program is to stop.
        pub async fn next(&mut self) {
            tokio::select! {
                _ = self.0.recv() => {}
                _ = self.1.recv() => {}
                _ = self.2.recv() => {}
            }
        }
    }

    pub fn survive_file_size_limit() -> io::Result<()> {
        Ok(())
    }
}
