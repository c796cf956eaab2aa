//! What a library connects to, and how its script is run.

use std::process::Command;
use std::time::Duration;

use crate::support::{
    Cluster, Flavor, Process, Redis, Sidekey, repository, tool, tools_dir, wait_until,
};

pub const SCRIPT_PATIENCE: Duration = Duration::from_secs(150);

enum Upstream {
    None,
    Redis(Redis),
    Cluster(Cluster),
}

pub struct Target {
    sidekey: Option<Sidekey>,
    upstream: Upstream,
}

impl Target {
    pub fn in_front_of_redis() -> Target {
        let redis = Redis::start();
        Target {
            sidekey: Some(Sidekey::in_front_of(&redis, &[])),
            upstream: Upstream::Redis(redis),
        }
    }

    pub fn with_no_upstream() -> Target {
        Target { sidekey: Some(Sidekey::start(&[])), upstream: Upstream::None }
    }

    pub fn in_front_of_a_cluster() -> Target {
        let cluster = three_primaries();
        Target {
            sidekey: Some(Sidekey::start(&["--upstream", &cluster.url()])),
            upstream: Upstream::Cluster(cluster),
        }
    }

    pub fn cluster_itself() -> Target {
        Target { sidekey: None, upstream: Upstream::Cluster(three_primaries()) }
    }

    pub fn redis_itself() -> Target {
        Target { sidekey: None, upstream: Upstream::Redis(Redis::start()) }
    }

    pub fn port(&self) -> u16 {
        match (&self.sidekey, &self.upstream) {
            (Some(sidekey), _) => sidekey.port(),
            (None, Upstream::Redis(redis)) => redis.port(),
            (None, Upstream::Cluster(cluster)) => cluster.nodes[0].port(),
            (None, Upstream::None) => unreachable!("every target has a server"),
        }
    }

    /// What a job queue needs in order to keep its keys in one slot of a cluster.
    pub fn key_prefix(&self) -> Option<&'static str> {
        matches!(self.upstream, Upstream::Cluster(_)).then_some("{jobs}")
    }

    /// How many primaries a cluster client must find: no reply may lead it around sidekey.
    pub fn visible_primaries(&self) -> &'static str {
        if self.sidekey.is_some() { "1" } else { "3" }
    }

    pub fn python(&self, script: &str, args: &[&str]) -> &Target {
        self.run(
            Command::new(tool("python")).env("PYTHONPYCACHEPREFIX", tools_dir().join("pycache")),
            "python",
            script,
            args,
        )
    }

    pub fn node(&self, script: &str, args: &[&str]) -> &Target {
        self.run(
            Command::new(tool("node")).env("NODE_PATH", tools_dir().join("node_modules")),
            "node",
            script,
            args,
        )
    }

    fn run(&self, interpreter: &mut Command, folder: &str, script: &str, args: &[&str]) -> &Target {
        interpreter.arg(repository().join("tests/clients").join(folder).join(script));
        let mut process = Process::spawn(interpreter.arg(self.port().to_string()).args(args));
        assert!(process.wait_for_exit_within(SCRIPT_PATIENCE).success(), "{script} failed");
        self
    }

    /// The scripts repeat reads. Had none been a hit, they would say nothing about the cache.
    pub fn expect_hits(&self) {
        if let Some(sidekey) = &self.sidekey
            && !matches!(self.upstream, Upstream::None)
        {
            wait_until("a hit is counted", || sidekey.metric("cache_hits_total", &[]) > 0.0);
        }
    }
}

fn three_primaries() -> Cluster {
    Cluster::start_with(Flavor::Redis7, false, &[])
}
