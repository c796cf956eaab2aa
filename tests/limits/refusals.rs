//! Past each limit: a quick, clear refusal and a counter.

use std::time::Duration;

use crate::support::{Sidekey, Value, encode, wait_until};
use crate::{MB, assert_is_served, dropped, set, with_each_backend};

#[test]
fn maxclients() {
    with_each_backend(&["--maxclients", "2"], |sidekey| {
        let mut admitted = [sidekey.client(), sidekey.client()];
        admitted.iter_mut().for_each(|client| assert_eq!(client.run("PING"), "PONG"));
        assert_eq!(sidekey.client().read_until_closed(), b"-ERR max number of clients reached\r\n");
        assert_eq!(dropped(sidekey, "maxclients"), 1.0);
        drop(admitted);
        wait_until("they have left", || sidekey.metric("connected_clients", &[]) == 0.0);
        assert_is_served(sidekey);
    });
}

#[test]
fn proto_max_bulk_len() {
    with_each_backend(&["--proto-max-bulk-len", "1mb"], |sidekey| {
        let mut client = sidekey.client();
        set(&mut client, "k", MB);
        client.send_raw(format!("*2\r\n$4\r\nECHO\r\n${}\r\n", MB + 1));
        assert_eq!(client.read_until_closed(), b"-ERR Protocol error: invalid bulk length\r\n");
        assert_eq!(dropped(sidekey, "protocol"), 1.0);
    });
}

#[test]
fn client_query_buffer_limit() {
    with_each_backend(&["--client-query-buffer-limit", "1mb"], |sidekey| {
        let mut client = sidekey.client();
        client.send_raw(format!("*2\r\n$4\r\nECHO\r\n${}\r\n{}", 2 * MB, "x".repeat(MB)));
        assert!(client.read().error().contains("client-query-buffer-limit"));
        assert_eq!(dropped(sidekey, "client-query-buffer-limit"), 1.0);
    });
}

#[test]
fn client_output_buffer_limit() {
    for limit in ["normal 2mb 0 0", "normal 0 2mb 1"] {
        with_each_backend(&["--client-output-buffer-limit", limit], |sidekey| {
            let mut client = sidekey.client();
            set(&mut client, "k", 30 * MB);
            client.send(&["GET", "k"]);
            wait_until("it is closed", || dropped(sidekey, "client-output-buffer-limit") == 1.0);
            assert!(client.read_until_closed().len() < 30 * MB);
        });
    }
}

#[test]
fn an_endless_transaction_counts_against_maxmemory_clients() {
    let sidekey = Sidekey::start(&["--maxmemory-clients", "8mb"]);
    let mut client = sidekey.client();
    assert_eq!(client.run("MULTI"), "OK");
    let request = encode(&["ECHO", &"x".repeat(MB)]);
    assert!((0..100).any(|_| client.try_send_raw(&request).is_err()));
    assert_eq!(dropped(&sidekey, "maxmemory-clients"), 1.0);
}

#[test]
fn no_evict_spares_a_client() {
    let sidekey = Sidekey::start(&["--maxmemory-clients", "2mb"]);
    let mut client = sidekey.client();
    assert_eq!(client.run("CLIENT NO-EVICT on"), "OK");
    set(&mut client, "k", 8 * MB);
    assert_eq!(dropped(&sidekey, "maxmemory-clients"), 0.0);
}

#[test]
fn timeout_closes_the_idle_but_not_the_waiting() {
    with_each_backend(&["--timeout", "1"], |sidekey| {
        let (mut blocked, mut subscriber) = (sidekey.client(), sidekey.client());
        blocked.send(&["BLPOP", "jobs", "0"]);
        subscriber.run("SUBSCRIBE news");
        sidekey.client().expect_closed();
        sidekey.client().expect_closed();
        assert_eq!(dropped(sidekey, "timeout"), 2.0);
        assert_eq!(
            sidekey.client().pipeline(&["RPUSH jobs a", "PUBLISH news b"]),
            [Value::Int(1), Value::Int(1)]
        );
        assert_eq!(blocked.read(), Value::bulks(&["jobs", "a"]));
    });
}

#[test]
fn limits_are_small_before_auth_and_widen_with_it() {
    let sidekey = Sidekey::start(&["--requirepass", "open"]);
    let mut stranger = sidekey.client();
    stranger.send_raw("*2\r\n$4\r\nECHO\r\n$20000\r\n");
    assert_eq!(
        stranger.read_until_closed(),
        b"-ERR Protocol error: unauthenticated bulk length\r\n"
    );

    let mut known = sidekey.client();
    known
        .send_raw([encode(&["AUTH", "open"]), encode(&["SET", "k", &"x".repeat(20_000)])].concat());
    known.expect_raw("+OK\r\n+OK\r\n");

    let mut deaf = sidekey.client();
    let pings = "PING\r\n".repeat(MB / 6);
    assert!((0..100).any(|_| deaf.try_send_raw(&pings).is_err()));
    assert_eq!(dropped(&sidekey, "client-query-buffer-limit"), 1.0);
}

#[test]
fn running_out_of_descriptors_neither_spins_nor_exits() {
    let sidekey = Sidekey::builder().launcher(&["prlimit", "--nofile=40:40"]).start();
    let mut clients: Vec<_> = (0..60).map(|_| sidekey.client()).collect();
    assert_eq!(clients[59].read_until_closed(), b"-ERR max number of clients reached\r\n");
    assert_eq!(clients[0].run("PING"), "PONG");
    let (before, window) = (sidekey.cpu_time(), Duration::from_millis(500));
    clients[0].expect_silence(window);
    assert!(sidekey.cpu_time() - before < window / 10);
    drop(clients);
    wait_until("descriptors to be free again", || sidekey.descriptors() < 25);
    assert_is_served(&sidekey);
    assert!(dropped(&sidekey, "descriptors") >= 20.0);
}
