//! Decides how many IO threads take jobs, and whether the executor takes a share. No clock.

use std::time::{Duration, Instant};

use crate::config::{self, Settings};

/// Threads stay active this long after the queues were last deep, so that they do not flap.
const LINGER: Duration = Duration::from_millis(100);
/// The executor's load is judged over windows of this length.
const WINDOW: Duration = Duration::from_millis(20);

pub(super) struct Activation {
    always: bool,
    /// A queue that holds this many connections is deep.
    pub threshold: usize,
    usable: usize,
    last_deep: Option<Instant>,
    window_start: Instant,
    /// Time in this window that the executor spent on anything but IO jobs and waiting.
    executing: Duration,
    has_spare_time: bool,
}

impl Activation {
    pub fn new(settings: &Settings, now: Instant) -> Self {
        let always = settings.io_threads_activation == config::Activation::Always;
        let threads =
            if always { settings.io_threads } else { settings.io_threads.min(settings.cpus) };
        Self {
            always,
            threshold: 2 * settings.io_threads,
            usable: threads.saturating_sub(1),
            last_deep: None,
            window_start: now,
            executing: Duration::ZERO,
            has_spare_time: true,
        }
    }

    /// The number of active IO threads, given a queue's depth with the jobs still out.
    #[inline]
    pub fn active(&mut self, depth: usize, now: Instant) -> usize {
        if depth >= self.threshold {
            self.last_deep = Some(now);
        }
        self.last_deep.take_if(|last| now.duration_since(*last) >= LINGER);
        if self.always || self.last_deep.is_some() { self.usable } else { 0 }
    }

    pub fn executor_takes_share(&self) -> bool {
        self.has_spare_time && !self.always
    }

    pub fn record_executing(&mut self, spent: Duration, now: Instant) {
        self.executing += spent;
        let window = now.duration_since(self.window_start);
        if window >= WINDOW {
            self.has_spare_time = std::mem::take(&mut self.executing) < window / 2;
            self.window_start = now;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn activation(io_threads: usize, cpus: usize, now: Instant) -> Activation {
        Activation::new(&Settings { io_threads, cpus, ..Settings::default() }, now)
    }

    #[test]
    fn threads_start_at_twice_their_number_and_park_after_a_lull() {
        let start = Instant::now();
        let mut activation = activation(4, 8, start);
        assert_eq!(activation.active(7, start), 0);
        assert_eq!(activation.active(8, start), 3);
        assert_eq!(activation.active(0, start + LINGER / 2), 3);
        assert_eq!(activation.active(7, start + LINGER), 0);
    }

    #[test]
    fn one_cpu_is_left_to_the_executor() {
        let now = Instant::now();
        assert_eq!(activation(4, 2, now).active(100, now), 1);
        assert_eq!(activation(4, 1, now).active(100, now), 0);
    }

    #[test]
    fn a_busy_executor_takes_no_share() {
        let start = Instant::now();
        let mut activation = activation(4, 8, start);
        activation.record_executing(WINDOW, start + WINDOW);
        assert!(!activation.executor_takes_share());
        activation.record_executing(WINDOW / 4, start + WINDOW * 2);
        assert!(activation.executor_takes_share());
    }
}
