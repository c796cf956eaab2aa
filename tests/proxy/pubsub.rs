use crate::support::{Flavor, Value, wait_until};
use crate::{assert_transparent, start};

#[test]
fn subscriptions_give_the_servers_bytes() {
    assert_transparent(&[
        "SUBSCRIBE a b a; PSUBSCRIBE p*; SSUBSCRIBE s; PING; PING x; GET k; SELECT 1; \
         UNSUBSCRIBE a; UNSUBSCRIBE; PUNSUBSCRIBE; SUNSUBSCRIBE; GET k",
        "UNSUBSCRIBE; PUNSUBSCRIBE x; SUNSUBSCRIBE; SUBSCRIBE; LRANGE l 0 -1",
        "SUBSCRIBE a; MULTI; EXEC; RESET; GET k",
        "CLIENT REPLY OFF; SET k 1; CLIENT REPLY ON; SUBSCRIBE a; NOSUCH",
    ]);
}

#[test]
fn messages_of_all_kinds_arrive_until_the_subscriber_leaves() {
    let kinds = [
        ("SUBSCRIBE news", "PUBLISH news x", &["message", "news", "x"][..]),
        ("PSUBSCRIBE n*", "PUBLISH news x", &["pmessage", "n*", "news", "x"]),
        ("SSUBSCRIBE news", "SPUBLISH news x", &["smessage", "news", "x"]),
    ];
    for flavor in Flavor::ALL {
        let (_redis, sidekey) = start(flavor, &[]);
        let mut publisher = sidekey.client();
        for (subscribe, publish, message) in kinds {
            let (mut old, mut new) = (sidekey.client(), sidekey.client().resp3());
            old.run(subscribe);
            new.run(subscribe);
            assert_eq!(publisher.run(publish), 2);
            let message = Value::bulks(message);
            assert_eq!(new.read(), Value::Push(message.items().to_vec()));
            assert_eq!(old.read(), message);
            drop((old, new));
            wait_until("nobody listens", || publisher.run(publish) == 0);
        }
    }
}

#[test]
fn keyspace_notifications_arrive() {
    let (_redis, sidekey) = start(Flavor::Redis7, &[]);
    let (mut subscriber, mut writer) = (sidekey.client(), sidekey.client());
    assert_eq!(writer.run("CONFIG SET notify-keyspace-events KA"), "OK");
    subscriber.run("SUBSCRIBE __keyspace@2__:k");
    writer.pipeline(&["SELECT 2", "SET k v", "DEL k"]);
    for event in ["set", "del"] {
        assert_eq!(subscriber.read().items()[2], event);
    }
}

#[test]
fn a_clients_own_tracking_sees_keys_that_sidekey_holds() {
    for flavor in Flavor::ALL {
        let (redis, sidekey) = start(flavor, &[]);
        sidekey.client().pipeline(&["SET k 1", "GET k"]);
        let mut tracker = sidekey.client().resp3();
        assert_eq!(tracker.pipeline(&["CLIENT TRACKING ON", "GET k"])[1], "1");

        let (mut receiver, mut reader) = (sidekey.client(), sidekey.client());
        let id = receiver.run("CLIENT ID").int();
        assert!(reader.run("CLIENT TRACKING ON REDIRECT 9999").error().contains("does not exist"));
        assert_eq!(reader.run(&format!("CLIENT TRACKING ON REDIRECT {id}")), "OK");
        assert_eq!(reader.run("CLIENT GETREDIR"), id);
        receiver.run("SUBSCRIBE __redis__:invalidate");
        assert_eq!(reader.run("GET k"), "1");

        redis.client().run("SET k 2");
        tracker.expect_raw(">2\r\n$10\r\ninvalidate\r\n*1\r\n$1\r\nk\r\n");
        assert_eq!(receiver.read().items()[2], Value::bulks(&["k"]));
    }
}

#[test]
fn monitor_shows_what_reaches_the_upstream() {
    let (_redis, sidekey) = start(Flavor::Redis7, &[]);
    let mut monitor = sidekey.client();
    monitor.send_lines(&["MONITOR", "MONITOR", "ECHO here"]);
    assert_eq!(monitor.read(), "OK");
    while monitor.read() != "here" {}
    sidekey.client().run("SET seen 1");
    while !monitor.read().text().ends_with(r#""SET" "seen" "1""#) {}
    monitor.send_lines(&["RESET"]);
    while monitor.read() != "RESET" {}
    assert_eq!(monitor.run("GET seen"), "1");
}

#[test]
fn a_subscriber_may_change_its_protocol() {
    let (_redis, sidekey) = start(Flavor::Redis7, &[]);
    let mut subscriber = sidekey.client().resp3();
    subscriber.run("SUBSCRIBE a");
    assert_eq!(subscriber.run("HELLO 2").items().len(), 14);
    assert_eq!(subscriber.run("PING"), Value::bulks(&["pong", ""]));
    sidekey.client().run("PUBLISH a news");
    subscriber.expect_raw("*3\r\n$7\r\nmessage\r\n$1\r\na\r\n$4\r\nnews\r\n");
}

#[test]
fn a_receiver_of_invalidations_that_resets_is_closed() {
    let (_redis, sidekey) = start(Flavor::Redis7, &[]);
    let mut receiver = sidekey.client();
    let redirect = format!("CLIENT TRACKING ON REDIRECT {}", receiver.run("CLIENT ID").int());
    assert_eq!(sidekey.client().run(&redirect), "OK");
    assert_eq!(receiver.run("RESET"), "RESET");
    receiver.expect_closed();
}

#[test]
fn a_redirect_to_a_client_that_leaves_meanwhile_is_answered() {
    let (redis, sidekey) = start(Flavor::Redis7, &[]);
    let (mut receiver, mut reader) = (sidekey.client(), sidekey.client());
    let id = receiver.pipeline(&["PING", "CLIENT ID"])[1].int();
    redis.freeze();
    reader.send_lines(&[format!("CLIENT TRACKING ON REDIRECT {id}")]);
    wait_until("its link is dialled", || {
        sidekey.metric("upstream_links", &[("kind", "private")]) == 1.0
    });
    drop(receiver);
    wait_until("it has left", || sidekey.metric("connected_clients", &[]) == 1.0);
    redis.thaw();
    assert!(reader.read().error().contains("does not exist"));
}
