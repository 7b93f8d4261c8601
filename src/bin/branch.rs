//! Runs one branch.

fn main() -> std::process::ExitCode {
    session_bank::programs::branch()
}
