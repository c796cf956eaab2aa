use std::collections::BTreeSet;

use crate::support::{Sidekey, wait_until};

#[test]
fn keys_that_nobody_reads_expire_and_are_announced() {
    let sidekey = Sidekey::start(&["--notify-keyspace-events", "Ex"]);
    let (mut client, mut listener) = (sidekey.client(), sidekey.client());
    listener.run("SUBSCRIBE __keyevent@3__:expired");
    client.pipeline(&["SELECT 3", "SET lasting v", "SET later v EX 1000"]);
    let keys = BTreeSet::from_iter((0..3000).map(|key| key.to_string()));
    client.pipeline(&Vec::from_iter(keys.iter().map(|key| format!("SET {key} v PX 20"))));

    assert_eq!(BTreeSet::from_iter(keys.iter().map(|_| listener.read().items()[2].text())), keys);
    assert_eq!(client.run("DBSIZE"), 2);
    assert_eq!(client.info("expired_keys").as_deref(), Some("3000"));
}

#[test]
fn a_watched_key_that_expires_aborts_the_transaction() {
    let sidekey = Sidekey::start(&[]);
    let (mut client, mut other) = (sidekey.client(), sidekey.client());
    wait_until("a watch on a live key", || {
        client.pipeline(&["UNWATCH", "SET lock v PX 100", "WATCH lock", "EXISTS lock"])[3] == 1
    });
    wait_until("the key to expire", || other.run("KEYS *").items().is_empty());
    client.send_lines(&["MULTI", "SET done v", "EXEC"]);
    client.expect_raw("+OK\r\n+QUEUED\r\n*-1\r\n");
}

#[test]
fn a_large_value_is_freed_in_the_background() {
    let sidekey = Sidekey::start(&[]);
    let mut client = sidekey.client();
    assert_eq!(client.pipeline(&["SETRANGE big 4000000 x", "PEXPIRE big 1"]), [4_000_001, 1]);
    wait_until("a lazy free", || client.info("lazyfreed_objects").as_deref() == Some("1"));
}
