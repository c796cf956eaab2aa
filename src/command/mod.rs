//! One table of every command, and the commands that run on the local keyspace.

mod flags;
mod keys;
mod lookup;
mod spec;
mod table;

pub use flags::Flags;
pub use lookup::{all, arity_error, lookup, unknown_command_error, unknown_subcommand_error};
pub use spec::{Command, Local, Merge, Route, Spread, Topic};
