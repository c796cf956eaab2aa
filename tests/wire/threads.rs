//! When IO threads run, and where.

use std::process::Command;
use std::time::Duration;

use crate::load::Crowd;
use crate::support::{Process, Redis, Sidekey, tool, wait_until};

/// Activation needs a CPU to spare, so with one CPU the right count is zero.
fn threads_that_may_run() -> f64 {
    (std::thread::available_parallelism().expect("the CPUs are known").get().min(2) - 1) as f64
}

/// Fills the queues for certain: everything is sent while sidekey is stopped.
fn all_at_once(sidekey: &Sidekey, send: impl FnOnce()) {
    sidekey.freeze();
    send();
    sidekey.thaw();
}

#[test]
fn threads_activate_under_load_then_park_and_use_no_cpu() {
    let sidekey = Sidekey::start(&["--io-threads", "2"]);
    assert_eq!(sidekey.metric("io_threads_active", &[]), 0.0);
    let mut crowd = Crowd::new(&sidekey, "load", 32);
    wait_until("the clients to connect", || sidekey.metric("connected_clients", &[]) == 32.0);
    assert_eq!(sidekey.metric("io_thread_activations_total", &[]), 0.0);
    all_at_once(&sidekey, || crowd.send());
    crowd.check();
    assert_eq!(sidekey.metric("io_thread_activations_total", &[]), threads_that_may_run());
    let jobs = |thread| sidekey.metric("io_jobs_total", &[("thread", thread), ("op", "read")]);
    assert!(jobs("0") > 0.0, "the executor takes a share");
    assert_eq!(jobs("1").min(1.0), threads_that_may_run());

    wait_until("the threads to park", || sidekey.metric("io_threads_active", &[]) == 0.0);
    assert_eq!(sidekey.metric("io_thread_deactivations_total", &[]), threads_that_may_run());
    let (before, window) = (sidekey.cpu_time(), Duration::from_secs(1));
    sidekey.client().expect_silence(window);
    assert!(sidekey.cpu_time() - before < window / 100, "{:?}", sidekey.cpu_time() - before);
}

#[test]
fn a_load_with_no_replies_activates_threads_too() {
    let sidekey = Sidekey::start(&["--io-threads", "2"]);
    let mut clients: Vec<_> = (0..8).map(|_| sidekey.client()).collect();
    wait_until("the clients to connect", || sidekey.metric("connected_clients", &[]) == 8.0);
    all_at_once(&sidekey, || {
        clients.iter_mut().for_each(|client| client.send_raw("*2\r\n$4\r\nECHO\r\n$9\r\nunfin"));
    });
    wait_until("the reads", || {
        sidekey.metric("pending_clients_per_cycle_sum", &[("queue", "read")]) >= 8.0
    });
    assert_eq!(sidekey.metric("io_thread_activations_total", &[]), threads_that_may_run());
}

#[test]
fn threads_are_named_and_pinned() {
    let field = |status: &str, name: &str| {
        status.lines().find_map(|line| line.strip_prefix(name)).expect("a field").trim().to_owned()
    };
    let allowed =
        field(&std::fs::read_to_string("/proc/self/status").unwrap(), "Cpus_allowed_list:");
    let cpus: Vec<_> = allowed.split(['-', ',']).collect();
    let (first, last) = (cpus[0], cpus[cpus.len() - 1]);
    let sidekey =
        Sidekey::start(&["--io-threads", "3", "--server-cpulist", &format!("{first},{last}")]);
    let expected = [("io_thd_1", last), ("io_thd_2", first), ("sidekey", first)];
    wait_until("each thread to be on its CPU", || {
        let tasks = std::fs::read_dir(format!("/proc/{}/task", sidekey.pid())).unwrap();
        let statuses =
            tasks.map(|task| std::fs::read_to_string(task.unwrap().path().join("status")).unwrap());
        let found: Vec<_> = statuses
            .map(|text| (field(&text, "Name:"), field(&text, "Cpus_allowed_list:")))
            .collect();
        expected.iter().all(|&(name, cpu)| found.contains(&(name.into(), cpu.into())))
    });
}

#[test]
fn redis_benchmark_completes() {
    let redis = Redis::start();
    let url = redis.url();
    for args in [&["--io-threads", "1"][..], &["--io-threads", "4", "--upstream", &url]] {
        let sidekey = Sidekey::start(args);
        let mut command = Command::new(tool("redis-benchmark"));
        command.args(["-p", &sidekey.port().to_string()]);
        command.args("-q -t set,get -n 10000 -r 100000000 -d 1024 -c 256".split(' '));
        let mut benchmark = Process::spawn(&mut command);
        assert!(benchmark.wait_for_exit().success(), "{}", benchmark.log());
        assert!(!benchmark.log().contains("WARNING"), "{}", benchmark.log());
        assert!(sidekey.client().run("DBSIZE").int() > 9900);
    }
}
