//! sidekey in front of a real cluster.

#[path = "../support/mod.rs"]
mod support;

mod commands;
mod discovery;
mod failover;
mod resharding;

use std::time::Duration;

use support::{Cluster, Flavor, Sidekey, wait_until};

const MAX_STALENESS: Duration = Duration::from_secs(2);

fn three_primaries() -> Cluster {
    Cluster::start_with(Flavor::Redis7, false, &[])
}

/// Waits for a link to each primary.
fn in_front_of(url: &str, args: &[&str]) -> Sidekey {
    let staleness = format!("{}s", MAX_STALENESS.as_secs());
    let sidekey = Sidekey::builder()
        .args(&["--upstream", url, "--max-staleness", &staleness])
        .args(args)
        .start();
    wait_until("three main links are up", || {
        sidekey.metric("upstream_links", &[("kind", "main")]) == 3.0
    });
    sidekey
}

/// A key of this name on each of the three primaries.
fn on_each_shard(name: &str) -> [String; 3] {
    Cluster::TAGS.map(|tag| format!("{tag}{name}"))
}
