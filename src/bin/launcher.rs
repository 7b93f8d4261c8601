//! Runs a whole input file, and holds the tools around a run.

// A gRPC call is mostly small allocations. The library leaves this choice to its user.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    session_bank::programs::launcher()
}
