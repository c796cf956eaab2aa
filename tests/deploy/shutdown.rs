use std::time::{Duration, Instant};

use crate::support::{
    Client, Direction, PATIENCE, Redis, Relay, Sidekey, Signal, Value, encode, wait_until,
};

/// Sends INCRs without pause from another thread, and counts replies until the connection ends.
fn count_replies(mut client: Client, key: &str) -> i64 {
    let socket = client.socket().try_clone().expect("share the socket");
    let batch = encode(&["INCR", key]).repeat(8);
    let (credit, credits) = std::sync::mpsc::channel();
    // Four batches stay in flight, so that some are always unread and some always upstream.
    (0..4).for_each(|_| credit.send(()).expect("the receiver is alive"));
    let writer = std::thread::spawn(move || {
        credits.iter().try_for_each(|()| std::io::Write::write_all(&mut &socket, &batch))
    });
    let mut replies = 0;
    while let Ok(frame) = client.try_read_frame() {
        replies += 1;
        assert_eq!(Value::parse(&frame), replies);
        if replies % 8 == 0 {
            // The writer has gone if the connection is closing.
            let _ = credit.send(());
        }
    }
    drop(credit);
    let _ = writer.join().expect("the writer does not panic");
    replies
}

#[test]
fn sigterm_under_load_loses_no_reply_to_a_forwarded_request() {
    for threads in ["1", "3"] {
        let redis = Redis::start();
        let relay = Relay::start(redis.port());
        relay.delay(Direction::ToClient, Duration::from_millis(20));
        let mut sidekey = Sidekey::builder()
            .args(&["--upstream", &relay.url(), "--shutdown-timeout", "600"])
            .args(&["--io-threads", threads, "--io-threads-activation", "always"])
            .start();
        let loads = Vec::from_iter((0..16).map(|key| {
            let client = sidekey.client();
            std::thread::spawn(move || count_replies(client, &key.to_string()))
        }));
        let mut direct = redis.client();
        wait_until("all clients are under way", || {
            direct.run("DBSIZE") == 16 && redis.calls("incr") > 2000
        });

        sidekey.signal(Signal::Term);
        assert_eq!(sidekey.wait_for_exit().code(), Some(0));
        wait_until("Redis has read all that was sent", || {
            !direct.run("CLIENT LIST").text().contains("cmd=incr")
        });
        for (key, load) in loads.into_iter().enumerate() {
            assert_eq!(direct.run(&format!("GET {key}")).int(), load.join().unwrap(), "key {key}");
        }
    }
}

#[test]
fn replies_that_a_client_has_yet_to_read_are_delivered_whole() {
    let mut sidekey = Sidekey::start(&["--shutdown-timeout", "600"]);
    let mut client = sidekey.client();
    let value = "v".repeat(1 << 20);
    assert_eq!(client.call(&["SET", "big", &value]), "OK");
    client.send_lines(&["GET big"; 20]);
    assert!(client.has_input_within(PATIENCE));
    sidekey.signal(Signal::Term);
    wait_until("draining has begun", || sidekey.http_get("/readyz").status == 503);
    (0..20).for_each(|_| assert!(client.read() == value.as_str()));
    client.expect_closed();
    drop(client);
    assert_eq!(sidekey.wait_for_exit().code(), Some(0));
}

#[test]
fn idle_subscribed_and_blocked_clients_do_not_hold_up_the_exit() {
    let redis = Redis::start();
    let upstream = ["--upstream", &redis.url()];
    for (args, signal) in [(&upstream[..], Signal::Term), (&[], Signal::Int)] {
        let mut sidekey =
            Sidekey::builder().args(args).args(&["--shutdown-timeout", "600"]).start();
        let [mut idle, mut subscriber, mut blocked] = [(); 3].map(|()| sidekey.client());
        assert_eq!(subscriber.run("SUBSCRIBE news").items()[2], 1);
        blocked.send(&["BLPOP", "jobs", "0"]);
        wait_until("the client blocks", || idle.info("blocked_clients").as_deref() == Some("1"));
        sidekey.signal(signal);
        assert_eq!(sidekey.wait_for_exit().code(), Some(0));
        idle.expect_closed();
    }
}

#[test]
fn draining_ends_at_the_deadline() {
    let redis = Redis::start();
    let args = ["--upstream-timeout", "600s", "--shutdown-timeout", "300ms"];
    let mut sidekey = Sidekey::in_front_of(&redis, &args);
    let mut client = sidekey.client();
    assert_eq!(client.run("INCR n"), 1);
    let commands = || sidekey.metric("commands_total", &[]);
    wait_until("the first command is counted", || commands() == 1.0);
    redis.freeze();
    client.send(&["INCR", "n"]);
    wait_until("the second is received", || commands() == 2.0);
    let signalled = Instant::now();
    sidekey.signal(Signal::Term);
    assert_eq!(sidekey.wait_for_exit().code(), Some(0));
    assert!(signalled.elapsed() >= Duration::from_millis(300));
}

#[test]
fn during_the_delay_it_serves_but_is_not_ready() {
    let sidekey = Sidekey::start(&["--shutdown-delay", "600"]);
    let mut client = sidekey.client();
    assert_eq!(client.run("SET k v"), "OK");
    sidekey.signal(Signal::Term);
    wait_until("it is not ready", || sidekey.http_get("/readyz").status == 503);
    assert_eq!(sidekey.http_get("/healthz").status, 200);
    assert_eq!(client.run("GET k"), "v");
    assert_eq!(sidekey.client().run("GET k"), "v");
}

#[test]
fn after_the_delay_it_exits() {
    let mut sidekey = Sidekey::start(&["--shutdown-delay", "500ms"]);
    let signalled = Instant::now();
    sidekey.signal(Signal::Term);
    assert_eq!(sidekey.wait_for_exit().code(), Some(0));
    assert!(signalled.elapsed() >= Duration::from_millis(500));
}

#[test]
fn sighup_is_ignored_and_a_second_sigterm_cuts_the_delay_short() {
    let mut sidekey = Sidekey::start(&["--shutdown-delay", "600"]);
    sidekey.signal(Signal::Hup);
    assert_eq!(sidekey.client().run("PING"), "PONG");
    assert_eq!(sidekey.http_get("/readyz").status, 200);
    sidekey.signal(Signal::Term);
    wait_until("it is not ready", || sidekey.http_get("/readyz").status == 503);
    sidekey.signal(Signal::Term);
    assert_eq!(sidekey.wait_for_exit().code(), Some(0));
}
