//! sidekey with no upstream, as a pod-local store.

#[path = "../support/mod.rs"]
mod support;

mod blocking;
mod eviction;
mod expiry;
