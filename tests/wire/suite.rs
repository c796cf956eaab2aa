//! What must hold on the wire whichever thread does the reading and writing.

use std::net::{Ipv6Addr, TcpListener};
use std::path::Path;

use crate::load::Crowd;
use crate::support::{Client, Sidekey, Value, encode, wait_until};

pub fn run(sidekey: &Sidekey, socket: &Path) {
    strings_and_expiry(sidekey.client());
    both_protocols(sidekey.client());
    every_listener(sidekey, socket);
    a_request_in_single_bytes(sidekey.client());
    protocol_errors_follow_earlier_replies(sidekey);
    values_larger_than_the_socket_buffers(sidekey.client());
    a_deep_pipeline_keeps_its_order(sidekey.client());
    many_clients_get_their_own_replies(sidekey);
    what_was_sent_before_closing_is_carried_out(sidekey);
    clients_vanish_while_their_jobs_are_out(sidekey);
}

fn exchange(client: &mut Client, cases: &[(&str, &str)]) {
    for (request, reply) in cases {
        client.send_lines(&[request]);
        assert_eq!(String::from_utf8_lossy(&client.read_frame()), *reply, "{request}");
    }
}

fn strings_and_expiry(mut client: Client) {
    exchange(
        &mut client,
        &[
            ("GET k", "$-1\r\n"),
            ("SET k 1 XX", "$-1\r\n"),
            ("SET k 1 NX EX 100", "+OK\r\n"),
            ("SET k 2 KEEPTTL GET", "$1\r\n1\r\n"),
            ("PERSIST k", ":1\r\n"),
            ("TTL k", ":-1\r\n"),
            ("INCRBY k 40", ":42\r\n"),
            ("MSET a x b y", "+OK\r\n"),
            ("MGET a none k", "*3\r\n$1\r\nx\r\n$-1\r\n$2\r\n42\r\n"),
            ("INCR a", "-ERR value is not an integer or out of range\r\n"),
            ("GET", "-ERR wrong number of arguments for 'get' command\r\n"),
            ("SELECT 1", "+OK\r\n"),
            ("EXISTS a b", ":0\r\n"),
            ("SELECT 16", "-ERR DB index is out of range\r\n"),
            ("SELECT 0", "+OK\r\n"),
            ("UNLINK a b none", ":2\r\n"),
            ("PEXPIRE k 30", ":1\r\n"),
        ],
    );
    wait_until("the key to expire", || client.run("GET k") == Value::Nil);
    exchange(&mut client, &[("PTTL k", ":-2\r\n"), ("QUIT", "+OK\r\n")]);
    client.expect_closed();
}

fn both_protocols(mut client: Client) {
    assert_eq!(client.run("HELLO 3 SETNAME me").field("proto"), Some(&Value::Int(3)));
    exchange(
        &mut client,
        &[
            ("GET none", "_\r\n"),
            ("CLIENT GETNAME", "$2\r\nme\r\n"),
            ("CONFIG GET databases", "%1\r\n$9\r\ndatabases\r\n$2\r\n16\r\n"),
            ("HELLO 4", "-NOPROTO unsupported protocol version\r\n"),
            ("RESET", "+RESET\r\n"),
            ("GET none", "$-1\r\n"),
            ("CONFIG GET databases", "*2\r\n$9\r\ndatabases\r\n$2\r\n16\r\n"),
        ],
    );
}

fn every_listener(sidekey: &Sidekey, socket: &Path) {
    assert_eq!(Client::connect_unix(socket).run("PING"), "PONG");
    // The default listens on ::1 exactly where the host has it.
    let over_ipv6 = Client::try_connect_to((Ipv6Addr::LOCALHOST, sidekey.port()).into());
    let has_ipv6 = TcpListener::bind((Ipv6Addr::LOCALHOST, 0)).is_ok();
    assert_eq!(over_ipv6.is_ok_and(|mut client| client.run("PING") == "PONG"), has_ipv6);
}

fn a_request_in_single_bytes(mut client: Client) {
    for byte in b"*0\r\n\r\n*2\r\n$4\r\nECHO\r\n$4\r\n\r\n\0\xff\r\nECHO \"a b\"\n" {
        client.send_raw([*byte]);
    }
    client.expect_raw(b"$4\r\n\r\n\0\xff\r\n$3\r\na b\r\n");
}

fn protocol_errors_follow_earlier_replies(sidekey: &Sidekey) {
    for (input, cause) in [
        ("*x\r\n", "invalid multibulk length"),
        ("*1\r\n$-5\r\n", "invalid bulk length"),
        ("*1\r\n:1\r\n", "expected '$', got ':'"),
        ("GET \"open\r\n", "unbalanced quotes in request"),
    ] {
        let mut client = sidekey.client();
        client.send_raw(format!("PING\r\n{input}SET never 1\r\n"));
        let expected = format!("+PONG\r\n-ERR Protocol error: {cause}\r\n");
        assert_eq!(String::from_utf8_lossy(&client.read_until_closed()), expected);
    }
    assert_eq!(sidekey.client().run("EXISTS never"), 0);
}

fn values_larger_than_the_socket_buffers(mut client: Client) {
    let value = (0..=250).collect::<Vec<u8>>().repeat(24_000);
    assert_eq!(client.call(&[&b"SET"[..], b"large", &value]), "OK");
    client.send_lines(&["GET large", "PING", "GET large", "DEL large"]);
    for expected in [&value[..], b"PONG", &value] {
        assert!(client.read().as_bytes() == Some(expected));
    }
    assert_eq!(client.read(), 1);
}

fn a_deep_pipeline_keeps_its_order(mut client: Client) {
    client.send_raw(encode(&["INCR", "deep"]).repeat(20_000));
    client.expect_raw((1..=20_000).map(|count| format!(":{count}\r\n")).collect::<String>());
}

fn many_clients_get_their_own_replies(sidekey: &Sidekey) {
    let mut crowd = Crowd::new(sidekey, "many", 100);
    for _ in 0..5 {
        crowd.send();
        crowd.check();
    }
}

fn what_was_sent_before_closing_is_carried_out(sidekey: &Sidekey) {
    let mut half_closed = sidekey.client();
    half_closed.send_lines(&["SET half 1", "GET half"]);
    half_closed.half_close();
    assert_eq!(half_closed.read_until_closed(), b"+OK\r\n$1\r\n1\r\n");

    for _ in 0..20 {
        sidekey.client().send_raw("INCR left\r\n".repeat(200));
    }
    let mut observer = sidekey.client();
    wait_until("every INCR to be carried out", || observer.run("GET left") == "4000");
}

fn clients_vanish_while_their_jobs_are_out(sidekey: &Sidekey) {
    let mut witness = Crowd::new(sidekey, "witness", 4);
    assert_eq!(sidekey.client().call(&["SET", "bulky", &"x".repeat(50_000)]), "OK");
    for _ in 0..40 {
        let mut leaving: Vec<_> = (0..5).map(|_| sidekey.client()).collect();
        leaving.iter_mut().for_each(|client| client.send_raw("GET bulky\r\n".repeat(20)));
        witness.send();
        leaving.into_iter().for_each(Client::reset);
        witness.check();
    }
    wait_until("those that left to be forgotten", || {
        sidekey.metric("connected_clients", &[]) <= 13.0
    });
}
