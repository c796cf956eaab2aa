//! When to dial a node again. Times are microseconds.

const SHORTEST: u64 = 20_000;
const LONGEST: u64 = 2_000_000;
/// A waiting request brings the next attempt forward to this, so it never waits out a long pause.
const ON_DEMAND: u64 = 100_000;
/// A link that lasted this long counts as a success.
const STABLE: u64 = 1_000_000;

#[derive(Default)]
pub struct Backoff {
    last_attempt: u64,
    pause: u64,
}

impl Backoff {
    pub fn due_at(&self, has_requests: bool) -> u64 {
        self.last_attempt + if has_requests { self.pause.min(ON_DEMAND) } else { self.pause }
    }

    /// The pause grows by a random factor, so that many sidecars do not dial in step.
    pub fn attempt(&mut self, now: u64) {
        self.last_attempt = now;
        let doubled = (self.pause * 2).clamp(SHORTEST, LONGEST);
        self.pause = doubled - fastrand::u64(..=doubled / 4);
    }

    pub fn link_lost(&mut self, now: u64) {
        if now >= self.last_attempt + STABLE {
            self.pause = 0;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pause_grows_to_a_bound_and_a_stable_link_resets_it() {
        let mut backoff = Backoff::default();
        assert_eq!(backoff.due_at(false), 0);
        backoff.attempt(0);
        assert!((1..=SHORTEST).contains(&backoff.due_at(false)));
        (0..20).for_each(|_| backoff.attempt(0));
        assert!((LONGEST / 2..=LONGEST).contains(&backoff.due_at(false)));
        assert_eq!(backoff.due_at(true), ON_DEMAND);
        backoff.link_lost(STABLE - 1);
        assert!(backoff.due_at(false) > STABLE);
        backoff.link_lost(STABLE);
        assert_eq!(backoff.due_at(false), 0);
    }
}
