use std::process::ExitCode;

// docs/architecture.md has the measurement behind this choice.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    sidekey::run()
}
