//! Drives the real executor, in virtual time, against a model of Redis, and checks every reply
//! against the promises of docs/consistency.md.
//!
//!     client ──bytes──▶ Executor ──bytes──▶ upstream ──▶ history ◀── promises
//!                          ▲  world: chooses what happens next, and what breaks
//!
//! A seed makes one world, which lives through many interleavings, so that most begin with a warm
//! cache. `SIMULATION_SEED=17 cargo test --lib simulation::causal` prints every step of one world.

mod client;
mod history;
mod promises;
mod upstream;
mod world;

use crate::config::Consistency;
use crate::metrics::{DropCause, Metrics};
use world::World;

/// For each mode.
const WORLDS: u64 = 170;
const INTERLEAVINGS_PER_WORLD: u64 = 200;

fn simulate(mode: Consistency) {
    let metrics = std::sync::Arc::new(Metrics::default());
    let live = |seed, is_traced| {
        let mut world = World::new(mode, seed, is_traced, &metrics);
        (0..INTERLEAVINGS_PER_WORLD).for_each(|_| world.interleave());
    };
    if let Ok(seed) = std::env::var("SIMULATION_SEED") {
        return live(seed.parse().expect("SIMULATION_SEED is a number"), true);
    }
    (0..WORLDS).for_each(|world| live(mode as u64 * 1_000_000 + world, false));

    // A cache that served nothing would keep every promise.
    let (cache, interleavings) = (&metrics.cache, WORLDS * INTERLEAVINGS_PER_WORLD);
    let counts = [
        ("hits", cache.hits.get(), interleavings / 4),
        ("coalesced misses", cache.coalesced.get(), interleavings / 200),
        ("invalidations", cache.invalidations.get(), interleavings / 10),
        ("evictions", cache.evictions.get(), interleavings / 200),
        ("barriers", cache.barriers.get(), interleavings / 20),
        ("lost links", cache.drops[DropCause::LinkLost].get(), interleavings / 200),
        ("flushes", cache.drops[DropCause::Flush].get(), interleavings / 200),
    ];
    for (what, count, least) in counts {
        println!("{mode}: {count} {what} in {interleavings} interleavings");
        assert!(count >= least, "only {count} {what}");
    }
}

#[test]
fn eventual_keeps_its_promises() {
    simulate(Consistency::Eventual);
}

#[test]
fn causal_keeps_its_promises() {
    simulate(Consistency::Causal);
}

#[test]
fn strict_keeps_its_promises() {
    simulate(Consistency::Strict);
}
