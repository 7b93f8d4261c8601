//! Replays a file's events, or sends one command, to running branches.

fn main() -> std::process::ExitCode {
    session_bank::programs::customer()
}
