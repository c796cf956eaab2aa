//! The cache's promises, against real servers.

#[path = "../support/mod.rs"]
mod support;

mod caching;
mod checkers;
mod histories;
mod rig;
mod scenarios;
