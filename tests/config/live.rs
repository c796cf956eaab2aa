use crate::setting;
use crate::support::{Client, Redis, Sidekey, wait_until};

#[test]
fn a_change_applies_all_of_its_pairs_or_none() {
    let sidekey = Sidekey::start(&[]);
    let mut client = sidekey.client();
    assert_eq!(client.run("CONFIG SET timeout 100 slowlog-max-len 7"), "OK");
    assert_eq!(
        client.run("CONFIG SET timeout 200 port 1").error(),
        "ERR CONFIG SET failed (possibly related to argument 'port') - can't set immutable config"
    );
    let values = ["timeout", "slowlog-max-len"].map(|name| setting(&mut client, "CONFIG", name));
    assert_eq!(values, ["100", "7"]);
}

#[test]
fn refusals_have_the_texts_of_redis() {
    let (redis, sidekey) = (Redis::start(), Sidekey::start(&[]));
    let (mut direct, mut client) = (redis.client(), sidekey.client());
    for pairs in [
        "no-such-setting 1",
        "databases 2",
        "maxmemory lots",
        "maxmemory-policy newest",
        "timeout 1 timeout 2",
        "timeout soon",
        "notify-keyspace-events Q",
        "client-output-buffer-limit normal",
        "timeout 1 maxmemory",
    ] {
        let command = format!("CONFIG SET {pairs}");
        assert_eq!(client.run(&command), direct.run(&command), "{command}");
    }
}

#[test]
fn io_threads_are_added_and_removed() {
    let sidekey = Sidekey::start(&["--io-threads", "1", "--io-threads-activation", "always"]);
    let mut clients: Vec<Client> = (0..6).map(|_| sidekey.client()).collect();
    let mut count = 0;
    for threads in [3, 1, 4] {
        assert_eq!(clients[0].run(&format!("CONFIG SET io-threads {threads}")), "OK");
        wait_until("the new number of threads is at work", || {
            for client in &mut clients {
                count += 1;
                assert_eq!(client.run("INCR count"), count);
            }
            sidekey.metric("io_threads_active", &[]) == f64::from(threads - 1)
        });
    }
}

#[test]
fn maxmemory_and_its_policy_take_hold_at_once() {
    let sidekey = Sidekey::start(&[]);
    let mut client = sidekey.client();
    let value = "v".repeat(100_000);
    for key in 0..50 {
        assert_eq!(client.call(&["SET", &key.to_string(), &value]), "OK");
    }
    assert_eq!(client.run("CONFIG SET maxmemory 2mb"), "OK");
    assert!(client.run("SET k v").error().starts_with("OOM "));
    assert_eq!(client.run("CONFIG SET maxmemory-policy allkeys-lru"), "OK");
    wait_until("keys are evicted", || client.run("SET k v") == "OK");
    wait_until("the data fits", || client.run("DBSIZE").int() <= 21);
}

#[test]
fn maxclients_takes_hold_at_once() {
    let sidekey = Sidekey::start(&[]);
    let mut first = sidekey.client();
    assert_eq!(first.run("CONFIG SET maxclients 1"), "OK");
    assert_eq!(sidekey.client().read().error(), "ERR max number of clients reached");
    assert_eq!(first.run("CONFIG SET maxclients 2"), "OK");
    assert_eq!(sidekey.client().run("PING"), "PONG");
}

#[test]
fn with_an_upstream_config_is_the_upstreams_and_sidekey_config_is_ours() {
    let redis = Redis::start();
    let sidekey = Sidekey::in_front_of(&redis, &[]);
    let mut client = sidekey.client();
    assert_eq!(client.run("CONFIG SET maxmemory 100mb"), "OK");
    assert_eq!(client.run("SIDEKEY CONFIG SET maxmemory 8mb"), "OK");
    assert_eq!(setting(&mut redis.client(), "CONFIG", "maxmemory"), "104857600");
    assert_eq!(setting(&mut client, "SIDEKEY CONFIG", "maxmemory"), "8388608");
    wait_until("the limit is exported", || sidekey.metric("memory_limit_bytes", &[]) == 8388608.0);
}

#[test]
fn a_new_exclusion_covers_keys_that_are_already_cached() {
    let redis = Redis::start();
    let sidekey = Sidekey::in_front_of(&redis, &[]);
    let mut client = sidekey.client();
    assert_eq!(client.run("SET lock:a v"), "OK");
    wait_until("the key is cached", || {
        client.run("GET lock:a") == "v" && sidekey.metric("cache_hits_total", &[]) > 0.0
    });
    assert_eq!(client.run("SIDEKEY CONFIG SET cache-exclude lock:*"), "OK");
    let before = redis.calls("get");
    (0..5).for_each(|_| assert_eq!(client.run("GET lock:a"), "v"));
    assert_eq!(redis.calls("get") - before, 5);
}
