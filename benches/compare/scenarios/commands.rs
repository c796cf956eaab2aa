//! The CPU that each of redis-benchmark's default tests costs the server.

use std::process::Command;

use crate::contest::{median, microseconds};
use crate::report::{Goal, Report, figure};
use crate::servers::{self, Server};
use crate::support::tool;
use crate::{Bench, load};

/// About what redis-benchmark sends in half a second.
const REQUESTS_PER_RUN_SECOND: f64 = 40_000.0;

/// In redis-benchmark's order, in which the pushes leave something for the pops.
const TESTS: [&str; 15] = [
    "PING_INLINE",
    "PING_MBULK",
    "SET",
    "GET",
    "INCR",
    "LPUSH",
    "RPUSH",
    "LPOP",
    "RPOP",
    "SADD",
    "HSET",
    "SPOP",
    "ZADD",
    "ZPOPMIN",
    "MSET",
];
const RANGES: [u64; 4] = [100, 300, 500, 600];

/// CPU microseconds per request. redis-benchmark fails on the first error reply.
fn cost(server: &Server, requests: u64, test: &[&str]) -> f64 {
    let mut command = Command::new(tool("redis-benchmark"));
    command.args(["-q", "-p", &server.port.to_string(), "-n", &requests.to_string()]).args(test);
    let before = server.process().cpu_time();
    let output = command.output().expect("run redis-benchmark");
    let spent = server.process().cpu_time() - before;
    let printed = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(
        output.status.success() && printed.contains("requests per second"),
        "{test:?} on {}: {printed}",
        server.name
    );
    microseconds(spent) / requests as f64
}

pub fn commands(bench: &Bench, report: &mut Report) {
    let cores = &bench.cores.server;
    let servers = [servers::sidekey(bench, cores, None, &[]), servers::valkey(cores, &[])];
    let requests = (bench.options.run_time.as_secs_f64() * REQUESTS_PER_RUN_SECOND) as u64;
    let mut results = Vec::new();
    let mut measure = |name: String, requests: u64, test: &[&str]| {
        eprintln!("  {name}");
        let mut costs = [Vec::new(), Vec::new()];
        for _ in 0..bench.options.rounds {
            for (costs, server) in costs.iter_mut().zip(&servers) {
                costs.push(cost(server, requests, test));
            }
        }
        let [own, valkey] = costs.map(median);
        results.push((name, own, valkey));
    };
    for test in TESTS {
        measure(test.to_owned(), requests, &["-t", test]);
    }
    // Under their own names these tests fill the list first, and that would be counted.
    for server in &servers {
        load::send_all(server.port, 10_000, |_| "LPUSH mylist xxx".to_owned());
    }
    for length in RANGES {
        measure(
            format!("LRANGE_{length}"),
            requests / 5,
            &["LRANGE", "mylist", "0", &(length - 1).to_string()],
        );
    }

    report.paragraph("CPU µs per operation, with redis-benchmark's defaults (50 clients, unpipelined, 3-byte values):");
    let row = |(name, own, valkey): &(String, f64, f64)| {
        vec![name.clone(), figure(*own), figure(*valkey), figure(own / valkey) + "×"]
    };
    report.table(
        &["test", "sidekey", "Valkey", "ratio"],
        &results.iter().map(row).collect::<Vec<_>>(),
    );
    let ratios = results.iter().map(|(name, own, valkey)| (name, own / valkey));
    let (name, worst) =
        ratios.max_by(|left, right| left.1.total_cmp(&right.1)).expect("there are tests");
    report.target(
        &format!("CPU per operation in the worst test ({name}), over Valkey's"),
        worst,
        Goal::AtMost(1.0),
    );
}
