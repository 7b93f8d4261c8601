//! Replays a file's events, or sends one command, to running branches.

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    session_bank::programs::customer()
}
