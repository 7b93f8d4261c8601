//! Runs a whole input file, and holds the tools around a run.

fn main() -> std::process::ExitCode {
    session_bank::programs::launcher()
}
