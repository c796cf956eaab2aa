//! One table of every command, and the commands that run on the local keyspace.
