//! Runs a whole input file, and holds the tools around a run.

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    session_bank::programs::launcher()
}
