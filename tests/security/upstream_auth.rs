//! sidekey's own credentials.

use crate::support::{Flavor, Redis, SecretVolume, wait_until};
use crate::{assert_check_fails, report, upstream};

fn guarded(args: &[&str]) -> Redis {
    Redis::start_with(Flavor::Redis7, &[&["--requirepass", "up-secret"], args].concat())
}

#[test]
fn credentials_come_from_the_url_a_variable_or_a_file() {
    let redis = guarded(&["--user", "app", "on", ">p@ss/-secret", "~*", "&*", "+@all"]);
    let volume = SecretVolume::new(&[("password", "p@ss/-secret\r\n")]);
    let as_app = || upstream(&redis.url()).env("SIDEKEY_UPSTREAM_USER", "app");
    let ways = [
        (upstream(&format!("redis://:up-secret@127.0.0.1:{}", redis.port())), "default"),
        (upstream(&format!("redis://app:p%40ss%2F-secret@127.0.0.1:{}", redis.port())), "app"),
        (as_app().env("SIDEKEY_UPSTREAM_PASSWORD", "p@ss/-secret"), "app"),
        (as_app().args(&["--upstream-password-file", &volume.path("password")]), "app"),
    ];
    for (builder, user) in ways {
        let sidekey = builder.start();
        // The second goes over a private link.
        assert_eq!(sidekey.client().run("ACL WHOAMI"), user);
        assert_eq!(
            sidekey.client().pipeline(&["WATCH k", "MULTI", "ACL WHOAMI", "EXEC"])[3].items()[0],
            user
        );
    }
}

#[test]
fn a_wrong_or_missing_password_is_named() {
    let redis = guarded(&[]);
    let wrong = || upstream(&redis.url()).args(&["--upstream-password", "wrong-secret"]);
    assert_check_fails(wrong(), "wrong user or password");
    assert_check_fails(upstream(&redis.url()), "requires a password");

    let sidekey = wrong().args(&["--upstream-timeout", "1s"]).start();
    let reply = sidekey.client().run("GET k");
    assert!(reply.error().contains("wrong user or password"), "{reply:?}");
    sidekey.wait_for_log("wrong user or password");
    assert!(!format!("{reply:?}{}", sidekey.log()).contains("-secret"));
}

/// Redis repeats the arguments of a command that it does not know.
#[test]
fn an_upstream_without_hello_or_auth_does_not_echo_the_password() {
    let with_password =
        |redis: &Redis| upstream(&redis.url()).args(&["--upstream-password", "up-secret"]);
    let without_hello = guarded(&["--rename-command", "HELLO", ""]);
    let output = report(with_password(&without_hello));
    assert!(output.contains("RESP2") && !output.contains("-secret"), "{output}");
    assert_check_fails(upstream(&without_hello.url()), "requires a password");
    assert_check_fails(with_password(&guarded(&["--rename-command", "AUTH", ""])), "refused AUTH");
}

#[test]
fn a_password_may_be_set_before_the_upstream_asks_for_it() {
    let redis = Redis::start();
    let sidekey = upstream(&redis.url()).args(&["--upstream-password", "up-secret"]).start();
    assert_eq!(sidekey.client().run("SET k v"), "OK");
    sidekey.wait_for_log("asks for none");
}

#[test]
fn a_rotated_password_file_is_followed() {
    let redis = guarded(&[]);
    let volume = SecretVolume::new(&[("password", "up-secret\n")]);
    let sidekey = upstream(&redis.url())
        .args(&["--upstream-password-file", &volume.path("password")])
        .start();
    let mut client = sidekey.client();
    assert_eq!(client.run("SET k v"), "OK");

    redis.client().pipeline(&[
        "AUTH up-secret",
        "CONFIG SET requirepass no-secret",
        "CLIENT KILL TYPE normal",
    ]);
    sidekey.wait_for_log("wrong user or password");
    volume.swap(&[("password", "no-secret\n")]);
    wait_until("the link is back", || client.run("GET k") == "v");
    assert_eq!(client.run("AUTH no-secret"), "OK");
    assert!(client.run("AUTH up-secret").is_error());
}
