use crate::support::{Client, Sidekey, Value, wait_until};

const LIMIT: i64 = 2 << 20;

/// Writes twice the limit.
fn overfill(client: &mut Client) -> Vec<Value> {
    let batch =
        |batch: u32| Vec::from_iter((0..100).map(|key| format!("SET {batch}:{key} {key:01000}")));
    (0..42).flat_map(|number| client.pipeline(&batch(number))).collect()
}

fn figure(client: &mut Client, field: &str) -> i64 {
    client.info(field).and_then(|text| text.parse().ok()).expect("INFO has the field")
}

#[test]
fn eviction_keeps_to_the_limit_and_refuses_nothing() {
    let sidekey = Sidekey::start(&["--maxmemory", "2mb", "--maxmemory-policy", "allkeys-lru"]);
    let mut client = sidekey.client();
    assert!(overfill(&mut client).iter().all(|reply| *reply == "OK"));
    let kept = client.run("DBSIZE").int();
    assert!((LIMIT / 1400..LIMIT / 1000).contains(&kept), "{kept}");
    assert_eq!(kept + figure(&mut client, "evicted_keys"), 4200);
}

#[test]
fn without_eviction_writes_are_refused_and_nothing_is_lost() {
    let sidekey = Sidekey::start(&["--maxmemory", "2mb", "--maxmemory-policy", "noeviction"]);
    let mut client = sidekey.client();
    let replies = overfill(&mut client);
    let stored = replies.iter().take_while(|reply| **reply == "OK").count();
    assert_eq!(replies[stored].error(), "OOM command not allowed when used memory > 'maxmemory'.");
    assert_eq!(client.run("DBSIZE"), stored as i64);

    let transaction = client.pipeline(&["MULTI", "DEL 0:0", "SET more v", "EXEC"]);
    assert!(transaction[3].error().starts_with("EXECABORT"), "{transaction:?}");
    assert_eq!(client.run("DEL 0:0 0:1 0:2"), 3);
    assert_eq!(client.run("SET more v"), "OK");
}

#[test]
fn a_limit_set_while_running_is_reached_in_the_background() {
    let sidekey =
        Sidekey::start(&["--maxmemory-policy", "allkeys-random", "--notify-keyspace-events", "Ee"]);
    let (mut client, mut listener) = (sidekey.client(), sidekey.client());
    overfill(&mut client);
    listener.run("SUBSCRIBE __keyevent@0__:evicted");
    assert_eq!(client.run("CONFIG SET maxmemory 2mb"), "OK");
    // More than one slice evicts, with no command to prompt them.
    let evicted = Vec::from_iter((0..2000).map(|_| listener.read().items()[2].text()));
    assert_eq!(client.run(&format!("EXISTS {}", evicted.join(" "))), 0);
    wait_until("the keys to fit", || client.run("DBSIZE").int() < LIMIT / 1000);
}

/// A request for 160 bytes that mimalloc serves from the next size class costs 32 more a key.
#[test]
fn the_process_grows_by_about_what_the_keys_are_counted_as() {
    const KEYS: usize = 300_000;
    let sidekey = Sidekey::start(&["--maxmemory", "0", "--io-threads", "1"]);
    let (mut client, mut last) = (sidekey.client(), 0);
    let mut fill = |keys: usize| {
        for _ in 0..keys / 100 {
            let pairs = (last..last + 100).flat_map(|key| [format!("{key:016}"), "v".repeat(128)]);
            assert_eq!(
                client.call(&Vec::from_iter(["MSET".to_owned()].into_iter().chain(pairs))),
                "OK"
            );
            last += 100;
        }
        sidekey.rss()
    };
    let (before, after) = (fill(KEYS / 10), fill(KEYS));
    assert!((after - before) / KEYS < 198, "{before} to {after}");
}
