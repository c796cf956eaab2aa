//! Every command of Redis 7 and Valkey 9, and sidekey's own: one row each, one file per family.
//!
//! A row gives the name, arity and flags, then where the keys are and how they are used, then
//! whatever differs from the defaults in [`row`]. Where servers disagree, flags are Redis 7.2's and
//! the arity is the most lenient one.

mod bitmap;
mod cluster;
mod connection;
mod generic;
mod geo;
mod hash;
mod hyperloglog;
mod list;
mod pubsub;
mod scripting;
mod server;
mod set;
mod sidekey;
mod sorted_set;
mod stream;
mod string;
#[cfg(test)]
mod tests;
mod transaction;

use super::keys::Find;
use super::spec::{Command, Merge, Route, Topic, container, row};
use crate::resp::Shape;

const STOPS_SERVER: &str = "it would stop the server for all of its clients";
const REPLICATION_STREAM: &str = "a replica must connect to its primary directly";
const CHANGES_ROLE: &str = "a server's role must be changed on that server directly";

pub struct Family {
    /// The name that COMMAND DOCS gives the family.
    pub group: &'static str,
    /// The ACL category of its commands, if they share one.
    pub category: Option<&'static str>,
    pub rows: &'static [Command],
}

pub static FAMILIES: &[Family] = &[
    Family { group: "string", category: Some("@string"), rows: string::ROWS },
    Family { group: "hash", category: Some("@hash"), rows: hash::ROWS },
    Family { group: "generic", category: Some("@keyspace"), rows: generic::ROWS },
    Family { group: "list", category: Some("@list"), rows: list::ROWS },
    Family { group: "set", category: Some("@set"), rows: set::ROWS },
    Family { group: "sorted-set", category: Some("@sortedset"), rows: sorted_set::ROWS },
    Family { group: "transactions", category: Some("@transaction"), rows: transaction::ROWS },
    Family { group: "connection", category: Some("@connection"), rows: connection::ROWS },
    Family { group: "scripting", category: Some("@scripting"), rows: scripting::ROWS },
    Family { group: "stream", category: Some("@stream"), rows: stream::ROWS },
    Family { group: "pubsub", category: None, rows: pubsub::ROWS },
    Family { group: "bitmap", category: Some("@bitmap"), rows: bitmap::ROWS },
    Family { group: "geo", category: Some("@geo"), rows: geo::ROWS },
    Family { group: "hyperloglog", category: Some("@hyperloglog"), rows: hyperloglog::ROWS },
    Family { group: "server", category: None, rows: server::ROWS },
    Family { group: "cluster", category: None, rows: cluster::ROWS },
    Family { group: "server", category: None, rows: sidekey::ROWS },
];
