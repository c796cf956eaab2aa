//! A connected socket, with its TLS state if it has any.

use mio::net::{TcpStream, UnixStream};

pub enum Stream {
    Tcp(TcpStream),
    Unix(UnixStream),
}

pub struct Socket {
    pub stream: Stream,
    pub tls: Option<Box<rustls::Connection>>,
}
