//! One suite of raw bytes, run in every threading mode, alone and in front of a real Redis.

mod load;
mod suite;
#[path = "../support/mod.rs"]
mod support;
mod threads;

use std::sync::atomic::{AtomicBool, Ordering};

use support::{Redis, Sidekey, wait_until};

const ALWAYS: [&str; 4] = ["--io-threads", "3", "--io-threads-activation", "always"];

/// Starts sidekey alone, and then in front of Redis, each also on a Unix socket.
fn with_each_backend(args: &[&str], check: impl Fn(&Sidekey, &std::path::Path)) {
    let redis = Redis::start();
    let (url, socket) = (redis.url(), redis.directory().join("sidekey.sock"));
    for upstream in [&[][..], &["--upstream", &url]] {
        let unix = ["--unixsocket", socket.to_str().expect("the path is text")];
        check(&Sidekey::start(&[args, upstream, &unix].concat()), &socket);
    }
}

fn threaded_jobs(sidekey: &Sidekey) -> [bool; 2] {
    let info = sidekey.client().run("SIDEKEY INFO stats").text();
    ["reads", "writes"].map(|op| {
        let field = format!("io_threaded_{op}_processed:");
        info.lines().find_map(|line| line.strip_prefix(&field)).expect("INFO has the field") != "0"
    })
}

#[test]
fn inline() {
    with_each_backend(&["--io-threads", "1"], |sidekey, socket| {
        suite::run(sidekey, socket);
        assert_eq!(threaded_jobs(sidekey), [false, false]);
    });
}

#[test]
fn threads_for_writes_only() {
    with_each_backend(
        &[&ALWAYS[..], &["--io-threads-do-reads", "no"]].concat(),
        |sidekey, socket| {
            suite::run(sidekey, socket);
            assert_eq!(threaded_jobs(sidekey), [false, true]);
        },
    );
}

#[test]
fn threads_for_reads_and_writes() {
    with_each_backend(&ALWAYS, |sidekey, socket| {
        suite::run(sidekey, socket);
        assert_eq!(threaded_jobs(sidekey), [true, true]);
        assert_eq!(sidekey.metric("io_jobs_total", &[("thread", "0"), ("op", "read")]), 0.0);
    });
}

#[test]
fn threads_starting_and_stopping_under_load() {
    struct StopOnDrop<'a>(&'a AtomicBool);
    impl Drop for StopOnDrop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    with_each_backend(&ALWAYS, |sidekey, socket| {
        let is_done = AtomicBool::new(false);
        std::thread::scope(|scope| {
            let _stop = StopOnDrop(&is_done);
            scope.spawn(|| {
                let (mut operator, mut crowd) =
                    (sidekey.client(), load::Crowd::new(sidekey, "churn", 8));
                for threads in
                    [1, 4, 1, 2].iter().cycle().take_while(|_| !is_done.load(Ordering::Relaxed))
                {
                    crowd.send();
                    assert_eq!(
                        operator.run(&format!("SIDEKEY CONFIG SET io-threads {threads}")),
                        "OK"
                    );
                    crowd.check();
                }
            });
            suite::run(sidekey, socket);
            wait_until("threads to have stopped ten times", || {
                sidekey.metric("io_thread_deactivations_total", &[]) >= 10.0
            });
        });
    });
}
