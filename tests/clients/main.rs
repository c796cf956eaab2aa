//! Real client libraries do real work through sidekey, in each way that it can be deployed.

#[path = "../support/mod.rs"]
mod support;

mod redis_rs;
mod target;

use std::io::{BufWriter, Seek, Write};
use std::process::Command;

use support::{Client, Process, encode, tool};
use target::{SCRIPT_PATIENCE, Target};

fn load_a_million_keys(target: &Target) {
    const KEYS: i64 = 1_000_000;
    // In runs under one hash tag: to keep a pipeline's order, a change of shard costs a round trip.
    let key = |number: i64| format!("{{{}}}:{number}", number / 1000);
    let mut input = BufWriter::new(tempfile::tempfile().expect("create a file"));
    for number in 0..KEYS {
        input
            .write_all(&encode(&["SET", &key(number), &number.to_string()]))
            .expect("write the input");
    }
    let mut input = input.into_inner().expect("write the input");
    input.rewind().expect("rewind the input");

    let mut command = Command::new(tool("redis-cli"));
    let mut loader = Process::spawn_with_input(
        command.args(["-p", &target.port().to_string(), "--pipe"]),
        input,
    );
    assert!(loader.wait_for_exit_within(SCRIPT_PATIENCE).success());
    assert!(loader.log().contains(&format!("errors: 0, replies: {KEYS}")));

    let mut client = Client::connect(target.port());
    assert_eq!(client.run("DBSIZE"), KEYS);
    for number in (0..KEYS).step_by(9_901) {
        assert_eq!(client.call(&["GET", &key(number)]).int(), number);
    }
}

macro_rules! libraries {
    ($target:expr $(, #[$attribute:meta])?) => {
        use crate::*;

        #[test] $(#[$attribute])?
        fn redis_py_resp2() {
            $target.python("redis_py.py", &["2"]).expect_hits();
        }

        #[test] $(#[$attribute])?
        fn redis_py_resp3() {
            $target.python("redis_py.py", &["3"]).expect_hits();
        }

        #[test] $(#[$attribute])?
        fn redis_py_asyncio() {
            $target.python("redis_py_asyncio.py", &[]).expect_hits();
        }

        #[test] $(#[$attribute])?
        fn ioredis() {
            $target.node("ioredis.cjs", &[]).expect_hits();
        }

        #[test] $(#[$attribute])?
        fn node_redis() {
            $target.node("node_redis.cjs", &[]).expect_hits();
        }

        #[test] $(#[$attribute])?
        fn redis_rs() {
            let target = $target;
            redis_rs::work(target.port()).unwrap();
            target.expect_hits();
        }

        #[test] $(#[$attribute])?
        fn bullmq() {
            let target = $target;
            target.node("bullmq.cjs", target.key_prefix().as_slice());
        }

        #[test] $(#[$attribute])?
        fn celery() {
            let target = $target;
            target.python("celery_jobs.py", target.key_prefix().as_slice());
        }

        #[test] $(#[$attribute])?
        fn redis_cli_pipe() {
            load_a_million_keys(&$target);
        }
    };
}

macro_rules! cluster_clients {
    ($target:expr $(, #[$attribute:meta])?) => {
        #[test] $(#[$attribute])?
        fn redis_py_cluster_client() {
            let target = $target;
            target.python("redis_py_cluster.py", &[target.visible_primaries()]).expect_hits();
        }

        #[test] $(#[$attribute])?
        fn ioredis_cluster_client() {
            let target = $target;
            target.node("ioredis_cluster.cjs", &[target.visible_primaries()]).expect_hits();
        }
    };
}

mod in_front_of_redis {
    libraries!(Target::in_front_of_redis());
}

mod with_no_upstream {
    libraries!(Target::with_no_upstream());
}

mod in_front_of_a_cluster {
    libraries!(Target::in_front_of_a_cluster());
    cluster_clients!(Target::in_front_of_a_cluster());
}

/// Tells a fault of a script from a fault of sidekey: `tests/run --test clients -- --ignored`.
mod without_sidekey {
    libraries!(Target::redis_itself(), #[ignore = "a control, for when a script or a library changes"]);
    cluster_clients!(Target::cluster_itself(), #[ignore = "a control, for when a script or a library changes"]);
}
