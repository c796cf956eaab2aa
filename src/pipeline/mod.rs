//! Sockets, TLS, buffers, the pending queues and the IO threads.

mod socket;
mod tls_config;

pub use socket::{Socket, Stream};
pub use tls_config::{PemFile, TlsAcceptor, crypto_provider};
