//! Whether a value's way to the upstream and back takes time in proportion to its size.

use std::time::Instant;

use crate::Bench;
use crate::contest::median;
use crate::report::{Goal, Report, figure};
use crate::servers::{self, Server};

const MEGABYTES: [usize; 3] = [25, 50, 100];

/// The milliseconds of a SET and a GET.
fn round_trip(server: &Server, value: &[u8]) -> f64 {
    let (mut client, start) = (server.client(), Instant::now());
    assert_eq!(client.call(&[b"SET", &b"large"[..], value]), "OK");
    let reply = client.run("GET large");
    let elapsed = start.elapsed();
    assert!(reply.as_bytes() == Some(value), "{} changed the value", server.name);
    elapsed.as_secs_f64() * 1e3
}

pub fn values(bench: &Bench, report: &mut Report) {
    let redis = servers::redis(&bench.cores.upstream, &[]);
    let sidekey = servers::sidekey(bench, &bench.cores.server, Some(redis.port), &[]);
    let times = MEGABYTES.map(|megabytes| {
        let value = vec![b'x'; megabytes << 20];
        let rounds = 0..bench.options.rounds.div_ceil(3);
        [&sidekey, &redis]
            .map(|server| median(rounds.clone().map(|_| round_trip(server, &value)).collect()))
    });
    let rows = MEGABYTES.iter().zip(times).map(|(megabytes, [through, direct])| {
        vec![format!("{megabytes} MB"), figure(through), figure(direct)]
    });
    report.paragraph("Milliseconds for a SET and a GET:");
    report.table(&["value", "through sidekey", "directly"], &rows.collect::<Vec<_>>());
    let [first, _, last] = [0, 1, 2].map(|at| times[at][0] / MEGABYTES[at] as f64);
    report.target("time per MB at 100 MB, over that at 25 MB", last / first, Goal::AtMost(1.5));
}
