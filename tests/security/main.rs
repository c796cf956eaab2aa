//! TLS and passwords on both sides, and what the handshake makes of a restricted upstream.

#[path = "../support/mod.rs"]
mod support;

mod client_auth;
mod client_tls;
mod handshake;
mod upstream_auth;
mod upstream_tls;

use support::{Sidekey, SidekeyBuilder};

/// Inline, threads for writes only, and threads for both.
const THREADING_MODES: [&[&str]; 3] = [
    &["--io-threads", "1"],
    &["--io-threads", "3", "--io-threads-activation", "always", "--io-threads-do-reads", "no"],
    &["--io-threads", "3", "--io-threads-activation", "always"],
];

fn with_flags(flags: &[String]) -> SidekeyBuilder {
    Sidekey::builder().args(&flags.iter().map(String::as_str).collect::<Vec<_>>())
}

/// The report of a `--check` that must pass.
#[track_caller]
fn report(builder: SidekeyBuilder) -> String {
    let (status, output) = builder.args(&["--check"]).run_to_exit();
    assert!(status.success(), "{output}");
    output
}

/// Every password in these tests has `-secret` in it.
#[track_caller]
fn assert_check_fails(builder: SidekeyBuilder, cause: &str) {
    let (status, output) = builder.args(&["--check"]).run_to_exit();
    assert!(!status.success() && output.contains(cause), "expected {cause:?}, got {output}");
    assert!(!output.contains("-secret"), "{output}");
}

fn upstream(url: &str) -> SidekeyBuilder {
    Sidekey::builder().args(&["--upstream", url])
}
