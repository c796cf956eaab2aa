//! Runs one workload against several servers in turn, and keeps each one's best figures.

use std::time::Duration;

use crate::load::{Limit, Load};
use crate::servers::Server;
use crate::workload::{Script, Workload};
use crate::{Bench, system};

#[derive(Clone, Copy)]
pub struct Entrant<'a> {
    pub server: &'a Server,
    /// The server's own, unless a relay stands in between.
    pub port: u16,
    /// The Redis whose work is counted too. It may be the server itself.
    pub upstream: Option<&'a Server>,
}

impl<'a> From<&'a Server> for Entrant<'a> {
    fn from(server: &'a Server) -> Entrant<'a> {
        Entrant { server, port: server.port, upstream: None }
    }
}

impl<'a> Entrant<'a> {
    pub fn backed_by(server: &'a Server, upstream: &'a Server) -> Entrant<'a> {
        Entrant { upstream: Some(upstream), ..server.into() }
    }

    /// The CPU time so far of the server, its main thread, its IO threads, the upstream and the load.
    fn cpu_times(&self) -> [Duration; 5] {
        let process = self.server.process();
        let threads = process.thread_cpu_times();
        [
            threads.iter().map(|(_, time)| time).sum(),
            process.main_thread_cpu_time(),
            threads
                .iter()
                .filter(|(name, _)| name.starts_with("io_thd_"))
                .map(|(_, time)| time)
                .sum(),
            self.upstream.map_or(Duration::ZERO, |upstream| upstream.process().cpu_time()),
            system::own_cpu_time(),
        ]
    }
}

/// Times are in microseconds, and CPU times are per operation.
#[derive(Clone)]
pub struct Score {
    pub name: String,
    pub rate: f64,
    pub cpu: f64,
    pub main_thread_cpu: f64,
    pub io_threads_cpu: f64,
    pub upstream_cpu: f64,
    pub load_cpu: f64,
    pub p50: f64,
    pub p99: f64,
    pub rss: usize,
    /// Hits per read, for a sidekey with an upstream.
    pub hit_ratio: Option<f64>,
}

impl Score {
    fn best(self, later: Score) -> Score {
        Score {
            rate: self.rate.max(later.rate),
            cpu: self.cpu.min(later.cpu),
            main_thread_cpu: self.main_thread_cpu.min(later.main_thread_cpu),
            io_threads_cpu: self.io_threads_cpu.min(later.io_threads_cpu),
            upstream_cpu: self.upstream_cpu.min(later.upstream_cpu),
            load_cpu: self.load_cpu.min(later.load_cpu),
            p50: self.p50.min(later.p50),
            p99: self.p99.min(later.p99),
            // Memory and hits are the last round's, when both have settled.
            ..later
        }
    }
}

pub fn microseconds(time: Duration) -> f64 {
    time.as_secs_f64() * 1e6
}

pub fn run<'a, const N: usize>(
    bench: &Bench,
    entrants: [impl Into<Entrant<'a>>; N],
    workload: Workload,
) -> [Score; N] {
    run_for(bench, bench.options.run_time, entrants, workload)
}

pub fn run_for<'a, const N: usize>(
    bench: &Bench,
    time: Duration,
    entrants: [impl Into<Entrant<'a>>; N],
    workload: Workload,
) -> [Score; N] {
    let entrants = entrants.map(Into::into);
    let round = |number| {
        eprintln!("  round {number}/{}: {}", bench.options.rounds, workload.describe());
        entrants.map(|entrant| score(entrant, workload, time))
    };
    (2..=bench.options.rounds).fold(round(1), |best, number| {
        let later = round(number);
        std::array::from_fn(|index| best[index].clone().best(later[index].clone()))
    })
}

fn score(entrant: Entrant, workload: Workload, time: Duration) -> Score {
    let Entrant { server, port, upstream } = entrant;
    let script = if server.is_floor() {
        Script::new(workload).with_constant_value()
    } else {
        Script::new(workload)
    };
    let mut load = Load::connect(port, workload, script);
    // Lets buffers grow and IO threads start.
    load.run(Limit::Time(time / 10));

    let hits = || upstream.and_then(|_| server.metric("cache_hits_total"));
    let (hits_before, before) = (hits(), entrant.cpu_times());
    let mut tally = load.run(Limit::Time(time));
    let after = entrant.cpu_times();
    let [cpu, main_thread_cpu, io_threads_cpu, upstream_cpu, load_cpu] =
        std::array::from_fn(|index| {
            microseconds(after[index].saturating_sub(before[index])) / tally.operations as f64
        });
    Score {
        name: server.name.clone(),
        rate: tally.operations as f64 / tally.elapsed.as_secs_f64(),
        cpu,
        main_thread_cpu,
        io_threads_cpu,
        upstream_cpu,
        load_cpu,
        p50: microseconds(tally.latency(0.5)),
        p99: microseconds(tally.latency(0.99)),
        rss: server.process().rss(),
        hit_ratio: hits()
            .zip(hits_before)
            .map(|(after, before)| (after - before) / tally.reads as f64),
    }
}
