//! What IO threads gain and what they cost.

use crate::report::{
    CPU, CPU_RATIO, Goal, IO_THREADS_CPU, MAIN_THREAD_CPU, P50, P99, RATE, Report, figure,
};
use crate::workload::Workload;
use crate::{Bench, contest, load, servers, system};

const ONE: &[&str] = &["--io-threads", "1"];
const TWO: &[&str] = &["--io-threads", "2"];
const FOUR: &[&str] = &["--io-threads", "4"];

pub fn executor(bench: &Bench, report: &mut Report) {
    let workload = Workload::get(bench.options.keys);
    let always = &[FOUR, &["--io-threads-activation", "always"]].concat()[..];
    let servers = [
        servers::sidekey(bench, &bench.cores.server, None, ONE),
        servers::sidekey(bench, &bench.cores.threaded_server, None, always),
    ];
    for server in &servers {
        load::fill(server.port, workload);
    }
    let scores = contest::run(bench, servers.each_ref(), workload);
    report.scores(workload, &[RATE, CPU, MAIN_THREAD_CPU, IO_THREADS_CPU, P50, P99], &scores);
    let share = scores[1].main_thread_cpu / scores[0].main_thread_cpu;
    report.paragraph(&format!(
        "The executor is the main thread. Its share puts the ceiling on scaling with more cores at {}×; \
         that is not a measured speed-up.",
        figure(1.0 / share)
    ));
    report.target("the executor's CPU per operation, over inline", share, Goal::AtMost(1.0 / 3.0));
}

pub fn oversubscribed(bench: &Bench, report: &mut Report) {
    let workload = Workload::get(bench.options.keys);
    let both = &[&bench.cores.server[..], &bench.cores.load].concat();
    let servers = [ONE, FOUR].map(|flags| servers::sidekey(bench, both, None, flags));
    for server in &servers {
        load::fill(server.port, workload);
    }
    let scores = system::on(both, || contest::run(bench, servers.each_ref(), workload));
    report.paragraph("Server and load share two cores, and neither is pinned to one of them.");
    report.scores(
        workload,
        &[RATE, CPU, CPU_RATIO, MAIN_THREAD_CPU, IO_THREADS_CPU, P50, P99],
        &scores,
    );
    let [one, four] = &scores;
    report.target("rate with 4 threads, over 1", four.rate / one.rate, Goal::AtLeast(0.9));
    report.target(
        "CPU per operation with 4 threads, over 1",
        four.cpu / one.cpu,
        Goal::AtMost(1.4),
    );
}

pub fn matrix(bench: &Bench, report: &mut Report) {
    let (cores, keys) = (&bench.cores.threaded_server, bench.options.keys / 20);
    let do_reads =
        |threads: &[&'static str], answer| [threads, &["--io-threads-do-reads", answer]].concat();
    let servers = [
        servers::sidekey(bench, cores, None, ONE),
        servers::sidekey(bench, cores, None, TWO),
        servers::sidekey(bench, cores, None, FOUR),
        servers::sidekey(bench, cores, None, &do_reads(FOUR, "no")),
        servers::redis(cores, ONE),
        servers::redis(cores, &do_reads(FOUR, "yes")),
        servers::redis(cores, &do_reads(FOUR, "no")),
        servers::valkey(cores, ONE),
        // Left to itself, Valkey takes longer than one of these runs to start its threads.
        servers::valkey(cores, &[FOUR, &["--io-threads-always-active", "yes"]].concat()),
    ];
    // Twelve workloads on nine servers: fewer rounds keep this to a few minutes.
    let rounds = bench.options.rounds.div_ceil(5);
    report.paragraph(&format!(
        "Thousands of operations per second, and in brackets CPU µs per operation. \
         Unpipelined, on {keys} random keys, in {rounds} rounds. \
         † IO threads took part."
    ));
    for value_bytes in [128, 512, 1024] {
        for server in &servers {
            load::fill(server.port, Workload { value_bytes, ..Workload::set(keys) });
        }
        let mut headings = vec![format!("{value_bytes}-byte values")];
        let mut rows = servers.each_ref().map(|server| vec![server.name.clone()]);
        for (command, mix) in [("SET", Workload::set(keys)), ("GET", Workload::get(keys))] {
            for clients in [256, 2000] {
                headings.push(format!("{command}, {clients} clients"));
                let scores = contest::run_rounds(
                    bench,
                    rounds,
                    servers.each_ref(),
                    Workload { clients, value_bytes, ..mix },
                );
                for (row, score) in rows.iter_mut().zip(scores) {
                    let mark = if score.io_threads_cpu > score.cpu / 100.0 { "†" } else { "" };
                    row.push(format!(
                        "{} ({}){mark}",
                        figure(score.rate / 1000.0),
                        figure(score.cpu)
                    ));
                }
            }
        }
        report.table(&headings.iter().map(String::as_str).collect::<Vec<_>>(), &rows);
    }
}
