//! Judges replies. Each promise names a version that a read must not be older than; a reply is
//! right if one state, at or after all of those, explains the whole of it.

use super::history::{DATABASES, History, KEYS, Query, Sight, Version};
use crate::config::Consistency;

pub type Verdict = Result<(), String>;

#[derive(Clone, Copy, Debug, Default)]
pub struct Floor {
    version: Version,
    promise: &'static str,
}

impl Floor {
    fn raise(&mut self, version: Version, promise: &'static str) {
        if version > self.version {
            *self = Self { version, promise };
        }
    }
}

/// What held when a command was sent.
#[derive(Clone, Copy, Debug)]
pub struct Moment {
    time: u64,
    latest: Version,
    floor: Floor,
}

/// What one connection's replies have shown so far.
#[derive(Default)]
pub struct Past {
    pub db: usize,
    newest: Version,
    written: [[Version; KEYS.len()]; DATABASES],
}

/// Keys of the connection's database, or all keys of all.
#[derive(Clone, Copy, Debug)]
pub enum Written {
    Keys([usize; 2]),
    Everything,
}

pub struct Judge {
    mode: Consistency,
    max_staleness: u64,
    /// The newest write that was answered, and the newest state that any reply has shown.
    answered: Version,
    shown: Version,
}

impl Judge {
    pub fn new(mode: Consistency, max_staleness: u64) -> Self {
        Self { mode, max_staleness, answered: 0, shown: 0 }
    }

    /// `is_informed`: sidekey has received every push, or knows that it has lost its link.
    pub fn moment(&self, history: &History, time: u64, is_informed: bool) -> Moment {
        let (mut floor, latest) = (Floor::default(), history.latest());
        floor.raise(self.answered, "a read sees a write that was answered");
        if let Some(then) = time.checked_sub(self.max_staleness) {
            floor.raise(history.version_at(then), "a write shows within max-staleness");
        }
        if is_informed {
            floor.raise(latest, "a write shows after one network delay");
        }
        if self.mode != Consistency::Eventual {
            floor.raise(self.shown, "a hit is never older than what was delivered");
        }
        if self.mode == Consistency::Strict {
            floor.raise(latest, "a hit is linearizable");
        }
        Moment { time, latest, floor }
    }

    pub fn read(
        &mut self,
        history: &History,
        past: &mut Past,
        sent: Moment,
        query: Query,
        sights: &[(usize, Sight)],
    ) -> Verdict {
        let mut floor = sent.floor;
        for &(key, _) in sights {
            floor.raise(past.written[past.db][key], "a read sees a write that it is behind");
        }
        if self.mode != Consistency::Eventual {
            floor.raise(past.newest, "commands take effect in the order sent");
        }
        let explains = |version: Version, time: u64| {
            sights.iter().all(|&(key, sight)| {
                let item = history.data(version)[past.db][key];
                query.sees(item) == sight && !item.is_some_and(|item| item.has_expired(time))
            })
        };
        // The earliest such state asks the least of the replies that follow.
        let mut allowed = floor.version..=history.latest();
        let Some(version) = allowed.clone().find(|&version| explains(version, sent.time)) else {
            let promise = if allowed.any(|version| explains(version, 0)) {
                "no key is served past its expiry"
            } else if (0..floor.version).any(|version| explains(version, 0)) {
                floor.promise
            } else {
                "a read is one snapshot"
            };
            return Err(format!("{query:?} in db {} saw {sights:?}, but {promise}", past.db));
        };
        past.newest = past.newest.max(version);
        self.shown = self.shown.max(version);
        Ok(())
    }

    pub fn volatile_read(&mut self, past: &mut Past, sent: Moment, version: Version) -> Verdict {
        if version <= sent.latest {
            return Err("a read that no push covers was answered from the cache".into());
        }
        // `eventual` may send an earlier read after this one.
        if self.mode != Consistency::Eventual && version <= past.newest {
            return Err("a read took effect before a command that was sent earlier".into());
        }
        past.newest = past.newest.max(version);
        self.shown = self.shown.max(version);
        Ok(())
    }

    pub fn write(&mut self, past: &mut Past, written: Written, version: Version) -> Verdict {
        if version <= past.newest {
            return Err("a write took effect before a command that was sent earlier".into());
        }
        match written {
            Written::Keys(keys) => {
                keys.iter().for_each(|&key| past.written[past.db][key] = version)
            }
            Written::Everything => past.written = [[version; KEYS.len()]; DATABASES],
        }
        past.newest = version;
        self.answered = self.answered.max(version);
        self.shown = self.shown.max(version);
        Ok(())
    }

    pub fn message(&mut self, version: Version) {
        self.shown = self.shown.max(version);
    }
}
