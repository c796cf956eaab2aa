//! The keys that each caller watches.

use ahash::AHashMap;

use crate::keyspace::Keyspace;

/// Database and key, with the key's version when the watch began.
type Watched = AHashMap<(u32, Box<[u8]>), u64>;

#[derive(Default)]
pub struct Watches(AHashMap<u64, Watched>);

impl Watches {
    /// `db` is the selected database.
    pub fn add(&mut self, id: u64, db: u32, key: &[u8], keys: &mut Keyspace) {
        // Deleting a key that had expired before the watch must not count as a change.
        keys.expire_if_due(key);
        let watched = self.0.entry(id).or_default();
        watched.entry((db, key.into())).or_insert_with(|| keys.signals.watch(db, key));
    }

    /// Returns whether any of the caller's keys has changed or expired.
    pub fn end(&mut self, id: u64, keys: &mut Keyspace) -> bool {
        let mut is_broken = false;
        for ((db, key), version) in self.0.remove(&id).into_iter().flatten() {
            keys.within(db, |keys| keys.expire_if_due(&key));
            is_broken |= keys.signals.unwatch(db, &key, version);
        }
        is_broken
    }
}
