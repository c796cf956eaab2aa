//! The log, and SLOWLOG.

use serde_json::Value as Json;

use crate::support::{Flavor, Redis, Sidekey, Signal, Value, wait_until};

#[test]
fn json_logs_and_all_else_that_is_shown_hold_no_secret() {
    let redis = Redis::start_with(Flavor::Redis7, &["--requirepass", "hunter2-right"]);
    let mut sidekey = Sidekey::builder()
        .args(&["--log-format", "json", "--loglevel", "debug", "--daemonize", "yes"])
        .args(&["--upstream", &format!("redis://:hunter2-wrong@127.0.0.1:{}", redis.port())])
        .env("SIDEKEY_REQUIREPASS", "hunter2-own")
        .start();
    let mut client = sidekey.client();
    assert!(client.run("AUTH hunter2-guess").is_error());
    assert_eq!(client.run("AUTH hunter2-own"), "OK");
    let replies = client.pipeline(&["GET k", "SIDEKEY INFO", "SIDEKEY CONFIG GET *"]);
    assert!(replies[0].is_error() && !replies[1].is_error());
    assert_eq!(replies[2].field("requirepass").unwrap().text(), "***");
    sidekey.wait_for_log("WRONGPASS");
    let scrape = sidekey.metrics().text;
    sidekey.signal(Signal::Term);
    assert!(sidekey.wait_for_exit().success());

    let log = sidekey.log();
    assert!(!format!("{log} {scrape} {replies:?}").contains("hunter2"), "{log} {replies:?}");
    for line in log.lines() {
        let line: Json = serde_json::from_str(line).unwrap();
        assert!(["timestamp", "level", "message"].iter().all(|field| line[field].is_string()));
    }
    assert!(log.contains("daemonize"), "start-up warnings are logged");
}

#[test]
fn the_log_level_changes_live() {
    let mut redis = Redis::start();
    let sidekey = Sidekey::in_front_of(&redis, &["--loglevel", "nothing"]);
    let mut client = sidekey.client();
    assert_eq!(client.run("SET k v"), "OK");
    assert_eq!(sidekey.log(), "");
    assert_eq!(client.run("SIDEKEY CONFIG SET loglevel warning"), "OK");
    redis.kill();
    wait_until("the lost link is logged", || sidekey.log().contains(&redis.port().to_string()));
}

/// The log's entries without their ids, times and addresses.
fn slow_commands(entries: &Value) -> Vec<(&Value, &Value)> {
    entries.items().iter().map(|entry| (&entry.items()[3], &entry.items()[5])).collect()
}

#[test]
fn slowlog_records_what_redis_records() {
    let (redis, sidekey) = (Redis::start(), Sidekey::start(&[]));
    let [expected, actual] = [redis.client(), sidekey.client()].map(|mut client| {
        assert_eq!(client.run("CLIENT SETNAME worker"), "OK");
        assert_eq!(client.run("CONFIG SET slowlog-log-slower-than 0 slowlog-max-len 3"), "OK");
        client.pipeline(&[
            "SET pushed out".to_owned(),
            "GET k".to_owned(),
            format!("SET k {}", "v".repeat(200)),
            format!("SADD many{}", " member".repeat(40)),
        ]);
        let entries = client.run("SLOWLOG GET");
        assert_eq!(client.run("CONFIG SET slowlog-log-slower-than -1"), "OK");
        let rest = ["SLOWLOG LEN", "SLOWLOG GET -2", "SLOWLOG RESET", "SLOWLOG GET -1"];
        (entries, client.pipeline(&rest))
    });
    assert_eq!(slow_commands(&expected.0).len(), 3);
    assert_eq!(slow_commands(&actual.0), slow_commands(&expected.0));
    assert_eq!(actual.1, expected.1);
}

#[test]
fn slowlog_measures_a_slow_command_and_keeps_no_password() {
    let sidekey = Sidekey::start(&["--requirepass", "hunter2", "--slowlog-log-slower-than", "0"]);
    let mut client = sidekey.client();
    client.pipeline(&[
        "AUTH hunter2",
        "HELLO 2 AUTH default hunter2",
        "CONFIG SET requirepass hunter2",
    ]);
    let entries = client.run("SLOWLOG GET");
    assert!(!entries.is_error() && !format!("{entries:?}").contains("hunter2"), "{entries:?}");

    assert_eq!(client.run("CONFIG SET slowlog-log-slower-than 1000"), "OK");
    assert!(!client.call(&["EVAL", "for _ = 1, 5e6 do end", "0"]).is_error());
    let newest = client.run("SLOWLOG GET 1").items()[0].clone();
    assert_eq!(newest.items()[3].items()[0], "EVAL");
    assert!(newest.items()[2].int() >= 1000);
}
