//! `tls-port`.

use crate::support::{
    Authority, Client, Identity, SecretVolume, Sidekey, TlsRedis, Value, free_port,
};
use crate::{THREADING_MODES, with_flags};

fn serve(volume: &SecretVolume, args: &[&str]) -> (Sidekey, u16) {
    let port = free_port();
    let builder = with_flags(&volume.tls_flags("--tls")).args(&["--tls-port", &port.to_string()]);
    (builder.args(args).start(), port)
}

fn is_served(mut client: Client) -> bool {
    client.try_call(&["PING"]).is_ok_and(|reply| reply == "PONG")
}

#[test]
fn large_values_pass_tls_on_both_sides_in_every_threading_mode() {
    let authority = Authority::new("ours");
    let (volume, identity) =
        (SecretVolume::new(&authority.files("localhost")), authority.issue("app"));
    let upstream = TlsRedis::start(&authority, "localhost", &[]);
    let mut upstream_flags = volume.tls_flags("--upstream-tls");
    upstream_flags.extend(["--upstream".into(), upstream.url()]);
    let upstream_flags: Vec<_> = upstream_flags.iter().map(String::as_str).collect();
    let mut random = fastrand::Rng::with_seed(5);

    for mode in THREADING_MODES {
        for flags in [mode.to_vec(), [mode, &upstream_flags].concat()] {
            let (sidekey, port) = serve(&volume, &flags);
            let mut client = authority.client(port, Some(&identity));
            // Around one TLS record, past rustls's buffers, and past the socket's.
            for size in [1, 16_383, 16_384, 16_385, 100_000, 3_000_000] {
                let mut value = vec![0; size];
                random.fill(&mut value);
                assert_eq!(client.call(&[b"SET", &b"k"[..], &value]), "OK");
                assert_eq!(
                    client.pipeline(&["GET k"; 3]),
                    vec![Value::bulk(&value); 3],
                    "{size} with {flags:?}"
                );
                assert_eq!(client.call(&[b"RPUSH", &b"list"[..], &value]), 1);
                assert_eq!(client.run("BLPOP list 0").items()[1], Value::Bulk(value));
            }
            client.run("DEL n");
            assert_eq!(
                client.pipeline(&["INCR n"; 5000]),
                (1..=5000).map(Value::Int).collect::<Vec<_>>()
            );
            assert_eq!(client.run("QUIT"), "OK");
            client.expect_closed();
            if mode.contains(&"always") {
                assert!(sidekey.metric("io_jobs_total", &[("thread", "1"), ("op", "write")]) > 0.0);
            }
        }
    }
}

#[test]
fn tls_auth_clients_means_what_it_does_in_redis() {
    let authority = Authority::new("ours");
    let volume = SecretVolume::new(&authority.files("localhost"));
    let (known, foreign) = (authority.issue("app"), Authority::new("theirs").issue("app"));
    for (setting, expected) in
        [("yes", [true, false, false]), ("optional", [true, true, false]), ("no", [true; 3])]
    {
        let (_sidekey, port) = serve(&volume, &["--tls-auth-clients", setting]);
        let served = [Some(&known), None, Some(&foreign)]
            .map(|identity| is_served(authority.client(port, identity)));
        assert_eq!(served, expected, "tls-auth-clients {setting}");
    }
}

#[test]
fn a_plain_or_stalled_client_on_the_tls_port_harms_no_other() {
    let authority = Authority::new("ours");
    let volume = SecretVolume::new(&authority.files("localhost"));
    for mode in THREADING_MODES {
        let (_sidekey, port) = serve(&volume, &[mode, &["--tls-auth-clients", "no"]].concat());
        let (mut stalled, mut plain) = (Client::connect(port), Client::connect(port));
        stalled.send_raw(b"\x16\x03\x01\x02");
        plain.send(&["SET", "k", "v"]);
        assert!(!plain.read_until_closed().starts_with(b"+OK"));
        assert_eq!(authority.client(port, None).run("GET k"), Value::Nil);
    }
}

#[test]
fn rotated_files_are_followed_and_broken_ones_are_not() {
    let (old, new) = (Authority::new("old"), Authority::new("new"));
    let volume = SecretVolume::new(&old.files("localhost"));
    let (sidekey, port) = serve(&volume, &[]);
    let mut early = old.client(port, Some(&old.issue("app")));
    assert_eq!(early.run("PING"), "PONG");

    let mismatched = [
        ("ca.crt", new.pem()),
        ("tls.crt", new.issue("localhost").certificate),
        ("tls.key", new.issue("localhost").key),
    ];
    volume.swap(&mismatched);
    assert!(is_served(old.client(port, Some(&old.issue("app")))));
    sidekey.wait_for_log("it is not the key of");

    volume.swap(&new.files("localhost"));
    assert!(is_served(new.client(port, Some(&new.issue("app")))));
    assert!(!is_served(new.client(port, Some(&old.issue("app")))));
    assert_eq!(early.run("PING"), "PONG");
}

#[test]
fn unusable_files_stop_start_up_and_the_check_with_the_cause() {
    let authority = Authority::new("ours");
    let Identity { certificate, key } = authority.issue("localhost");
    let other_key = authority.issue("localhost").key;
    let faults = [
        (&key[..], &key[..], "holds no certificate"),
        (&certificate, &certificate, "holds no unencrypted private key"),
        (&certificate, &other_key, "is not the key of"),
        (&certificate, &key[..100], "cut short"),
    ];
    for (certificate, key, cause) in faults {
        let volume = SecretVolume::new(&[
            ("ca.crt", &authority.pem()[..]),
            ("tls.crt", certificate),
            ("tls.key", key),
        ]);
        let builder = || {
            with_flags(&volume.tls_flags("--tls")).args(&["--tls-port", &free_port().to_string()])
        };
        let (status, output) = builder().run_to_exit();
        assert!(
            !status.success() && output.contains(cause) && !output.contains(&key[30..60]),
            "{cause}: {output}"
        );
        crate::assert_check_fails(builder(), cause);
    }
}
