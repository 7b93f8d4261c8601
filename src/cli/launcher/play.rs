//! `launcher play`: serves the playground on loopback.
//!
//! Each question is answered by a process of its own. A run cannot be interrupted from inside, so
//! that is what bounds its time, and what ends it when the page has moved on.

use std::io;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::{Body, to_bytes};
use axum::extract::{Request, State};
use axum::http::{HeaderMap, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use clap::Args;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpListener;
use tokio::process::Command;
use tokio::sync::Semaphore;

use crate::bank::show_duration;
use crate::cli::{Exit, block_on, interruption, print, read_scenario};
use crate::report::play::{self, PARTS, Trouble, starts};

/// The hidden tool that answers one question.
pub(super) const COMMAND: &str = "play-answer";

const QUESTION_BYTES: usize = 4 << 20;
const ANSWER_TIME: Duration = Duration::from_secs(10);
const ANSWERS_AT_ONCE: usize = 4;

/// The page has the rest of its policy itself, for hosts that send none.
const POLICY: &str = "frame-ancestors 'none'";

#[derive(Args)]
#[command(after_help = "BROWSER names the program that opens the page, in place of the system's.")]
pub(super) struct Arguments {
    /// Start on this input file, and not on the first lesson
    file: Option<PathBuf>,
    /// Listen on this port of 127.0.0.1 [default: a free one]
    #[arg(long, value_name = "N")]
    port: Option<u16>,
    /// The seed to start with [default: the file's, or 0]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
}

struct Server {
    starts: String,
    executable: PathBuf,
    answering: Semaphore,
}

pub(super) fn run(arguments: &Arguments) -> Result<(), Exit> {
    let path = arguments.file.as_deref();
    let scenario = path.map(read_scenario).transpose()?;
    let name = path.and_then(|path| path.file_name()).unwrap_or_default().to_string_lossy();
    let file = scenario.as_ref().map(|scenario| (&*name, scenario));
    let starts = starts(file, arguments.seed).map_err(|trouble| Exit::Usage(trouble.cause))?;
    block_on(async {
        let interrupted = interruption()?;
        let port = arguments.port.unwrap_or(0);
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await.map_err(|error| {
            Exit::Usage(format!(
                "cannot listen on port {port}: {error}. Leave --port out for a free one"
            ))
        })?;
        let port = listener.local_addr()?.port();
        let server = Server {
            starts: starts.to_string(),
            executable: std::env::current_exe()?,
            answering: Semaphore::new(ANSWERS_AT_ONCE),
        };
        let address = format!("http://127.0.0.1:{port}/");
        print(format_args!("The playground is at {address} until you press Ctrl-C."))?;
        open_browser(&address);
        let router = Router::new().fallback(respond).with_state(Arc::new(server));
        tokio::select! {
            served = axum::serve(listener, router).into_future() => Ok(served?),
            () = interrupted => Ok(()),
        }
    })
}

fn open_browser(address: &str) {
    let system = match std::env::consts::OS {
        "macos" => "open",
        "windows" => "explorer",
        _ => "xdg-open",
    };
    let chosen = std::env::var_os("BROWSER").filter(|name| !name.is_empty());
    let mut browser = Command::new(chosen.unwrap_or(system.into()));
    browser.arg(address).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
    // Ctrl-C is meant for the playground alone.
    #[cfg(unix)]
    browser.process_group(0);
    // Where there is no browser, the printed address serves.
    drop(browser.spawn());
}

async fn respond(State(server): State<Arc<Server>>, request: Request) -> Response {
    let (head, body) = request.into_parts();
    if !is_own(&head.headers) {
        return (StatusCode::FORBIDDEN, "The playground answers only its own page.\n")
            .into_response();
    }
    let part = PARTS.iter().find(|(path, ..)| *path == head.uri.path());
    let (kind, text) = match (head.method, head.uri.path(), part) {
        (Method::GET, _, Some((_, kind, text))) => (*kind, text.as_bytes().to_vec()),
        (Method::GET, "/starts", _) => ("application/json", server.starts.clone().into()),
        (Method::POST, "/answer", _) => {
            let explain = |cause| Trouble::new(cause).to_answer().to_string().into();
            ("application/json", server.answer(body).await.unwrap_or_else(explain))
        }
        _ => return StatusCode::NOT_FOUND.into_response(),
    };
    let headers = [
        (header::CONTENT_TYPE, format!("{kind}; charset=utf-8")),
        (header::CONTENT_SECURITY_POLICY, POLICY.into()),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff".into()),
        (header::CACHE_CONTROL, "no-store".into()),
    ];
    (headers, text).into_response()
}

/// Any site can have a browser call loopback, even under a name of the site's own. The port may be
/// another than ours, if it is forwarded.
fn is_own(headers: &HeaderMap) -> bool {
    let host = headers.get(header::HOST).and_then(|host| host.to_str().ok()).unwrap_or("");
    let name = host.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok());
    ["127.0.0.1", "localhost", "[::1]"].contains(&name.map_or(host, |(name, _)| name))
        && headers.get(header::ORIGIN).is_none_or(|origin| *origin == format!("http://{host}"))
}

impl Server {
    async fn answer(&self, body: Body) -> Result<Vec<u8>, String> {
        let question = (to_bytes(body, QUESTION_BYTES).await).map_err(|_| {
            format!("The file is too large: the most is {} MiB.", QUESTION_BYTES >> 20)
        })?;
        let _turn = self.answering.acquire().await;
        let ask = async {
            let mut command = Command::new(&self.executable);
            command.arg(COMMAND).stdin(Stdio::piped()).stdout(Stdio::piped()).kill_on_drop(true);
            let mut child = command.spawn()?;
            if let Some(mut input) = child.stdin.take() {
                input.write_all(&question).await?;
            }
            child.wait_with_output().await
        };
        match ask.await {
            Ok(output) if output.status.success() => Ok(output.stdout),
            Ok(output) if output.status.code() == Some(TIMED_OUT) => Err(format!(
                "This took more than {}, and was stopped. Shorten its times, or use fewer events.",
                show_duration(ANSWER_TIME)
            )),
            Ok(output) => {
                Err(format!("The simulator failed ({}): see the terminal.", output.status))
            }
            Err(error) => Err(format!("The simulator cannot be started: {error}.")),
        }
    }
}

/// How [`answer`] ends when its time is up.
const TIMED_OUT: i32 = 4;

/// Answers the question on standard input. It ends in time even if the server is killed.
pub(super) fn answer() -> Result<(), Exit> {
    std::thread::spawn(|| {
        std::thread::sleep(ANSWER_TIME);
        std::process::exit(TIMED_OUT);
    });
    print(play::answer(&io::read_to_string(io::stdin())?))
}
