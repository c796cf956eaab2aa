//! Defaults that depend on the machine or on other settings.

use std::collections::BTreeMap;

use super::table::{Settings, TABLE};

/// How a value follows others, for as long as nobody sets it outright.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Formula {
    Auto,
    PercentOfMaxmemory(usize),
}

/// What a live change needs, besides the values themselves.
#[derive(Clone, Debug, Default)]
pub struct Basis {
    pub(super) memory_limit: Option<usize>,
    pub(super) formulas: BTreeMap<&'static str, Formula>,
    /// Values given to Redis's tuning knobs, kept only so that CONFIG GET returns them.
    pub(super) knobs: BTreeMap<&'static str, i64>,
}

impl Settings {
    /// Goes in the table's order, so a row may depend on those above it.
    pub(super) fn derive(&mut self) {
        for row in TABLE {
            if let Some(&formula) = self.basis.formulas.get(row.name) {
                (row.derive)(self, formula);
            }
        }
    }
}

pub fn io_threads(settings: &Settings) -> usize {
    settings.cpus.clamp(1, 4)
}

pub fn maxmemory(settings: &Settings) -> usize {
    match settings.basis.memory_limit {
        Some(limit) => limit / 2,
        None if settings.upstream.is_some() => 256 << 20,
        None => 0,
    }
}

pub fn maxmemory_clients(settings: &Settings) -> usize {
    let by_cgroup = settings.basis.memory_limit.map(|limit| limit / 4);
    let by_data =
        (settings.maxmemory != 0).then(|| settings.maxmemory.saturating_mul(2).max(64 << 20));
    by_cgroup.into_iter().chain(by_data).fold(2 << 30, usize::min)
}

pub fn private_links(settings: &Settings) -> usize {
    settings.maxclients
}
