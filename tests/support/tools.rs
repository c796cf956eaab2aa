//! Finds what `tests/run --setup` installed.

use std::path::{Path, PathBuf};

pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

pub fn tools_dir() -> PathBuf {
    repository().join(std::env::var_os("TEST_TOOLS_DIR").unwrap_or("target/tools".into()))
}

/// The path of an installed program, such as `redis-cli`, `promtool` or `python`.
#[track_caller]
pub fn tool(name: &str) -> PathBuf {
    let path = tools_dir().join("bin").join(name);
    assert!(
        path.exists(),
        "{} is missing: run `tests/run --setup`, or point TEST_TOOLS_DIR at an installation",
        path.display()
    );
    path
}
