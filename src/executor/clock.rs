//! The executor's time. Leases and timeouts use the monotonic part, so a step of the wall clock
//! changes only when local keys expire, as it does in Redis.

use std::time::{Instant, SystemTime};

pub struct Clock {
    /// `None` in a simulation, which sets `micros` itself.
    origin: Option<Instant>,
    /// Since the start.
    pub micros: u64,
    /// Unix time, in microseconds, less `micros`.
    wall_offset: u64,
}

impl Clock {
    pub fn new(origin: Option<Instant>) -> Self {
        Self { origin, micros: 0, wall_offset: 0 }
    }

    #[inline]
    pub fn advance(&mut self) -> u64 {
        if let Some(origin) = self.origin {
            let elapsed = origin.elapsed();
            self.micros = elapsed.as_secs() * 1_000_000 + u64::from(elapsed.subsec_micros());
        }
        self.micros
    }

    pub fn read_wall(&mut self) {
        let wall = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as u64;
        self.wall_offset = wall.wrapping_sub(self.advance());
    }

    #[inline]
    pub fn unix_ms(&self) -> u64 {
        self.wall_offset.wrapping_add(self.micros) / 1000
    }

    /// The monotonic time at which it will be `unix_ms`.
    pub fn at_unix_ms(&self, unix_ms: u64) -> u64 {
        self.micros.saturating_add(unix_ms.saturating_sub(self.unix_ms()).saturating_mul(1000))
    }
}
