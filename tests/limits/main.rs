//! No client, reply or outage takes sidekey down, and its memory follows from its settings.

mod amplification;
mod floods;
mod refusals;
mod soak;
#[path = "../support/mod.rs"]
mod support;

use support::{Client, Redis, Sidekey};

const MB: usize = 1 << 20;
const SMALL: &[&str] = &["--maxmemory", "32mb"];

/// Runs `check` on a sidekey with no upstream, and on one in front of Redis.
fn with_each_backend(args: &[&str], check: impl Fn(&Sidekey)) {
    check(&Sidekey::start(args));
    check(&Sidekey::in_front_of(&Redis::start(), args));
}

fn dropped(sidekey: &Sidekey, reason: &str) -> f64 {
    sidekey.metric("clients_dropped_total", &[("reason", reason)])
}

#[track_caller]
fn set(client: &mut Client, key: &str, size: usize) {
    assert_eq!(client.call(&[b"SET", key.as_bytes(), &vec![b'x'; size]]), "OK");
}

#[track_caller]
fn assert_is_served(sidekey: &Sidekey) {
    assert_eq!(sidekey.client().run("ECHO served"), "served");
}

#[track_caller]
fn assert_stayed_small(sidekey: &Sidekey) {
    assert_is_served(sidekey);
    let peak = sidekey.peak_rss() / MB;
    println!("peak RSS: {peak} MB");
    assert!(peak < 128, "peak RSS was {peak} MB");
}
