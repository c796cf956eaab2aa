//! Sockets, TLS, buffers, the pending queues and the IO threads.

mod socket;

pub use socket::{Socket, Stream};
