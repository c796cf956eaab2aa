//! Sequences that matter and that few seeds generate.

use crate::support::{Cluster, Flavor, Redis, Sidekey};

#[test]
fn a_subcommand_that_the_upstream_lacks_is_unknown_in_a_transaction() {
    let redis = Redis::start();
    let sidekey = Sidekey::in_front_of(&redis, &[]);
    let lines = ["MULTI", "CLIENT SETINFO", "CLIENT SETINFO LIB-NAME x", "EXEC"];
    assert_eq!(sidekey.client().pipeline(&lines), redis.client().pipeline(&lines));
}

#[test]
fn the_node_that_owns_a_key_does_not_show() {
    let (redis, cluster) = (Redis::start(), Cluster::start_with(Flavor::Redis7, false, &[]));
    let sidekey = Sidekey::start(&["--upstream", &cluster.url()]);
    for key in Cluster::TAGS {
        let [through_sidekey, direct] = [sidekey.port(), redis.port()].map(|port| {
            let [mut subscriber, mut client] = [port; 2].map(crate::support::Client::connect);
            subscriber.pipeline(&[&format!("SSUBSCRIBE {key}"), "SUBSCRIBE news"]);
            let replies = [
                "MULTI",
                "CLIENT SETINFO LIB-NAME x",
                "GET",
                &format!("WATCH {key}"),
                &format!("SET {key} 1"),
                "EXEC",
                &format!("WATCH {key}"),
                "PUBLISH news hello",
            ]
            .map(|line| client.run(line));
            subscriber.pipeline(&["UNSUBSCRIBE", "PING"]);
            replies
        });
        assert_eq!(through_sidekey, direct, "{key}");
    }
}
