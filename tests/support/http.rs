//! Just enough HTTP for the admin port and for Prometheus.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpStream};

use super::PATIENCE;

#[derive(Debug)]
pub struct Response {
    pub status: u16,
    /// The status line and the headers.
    pub head: String,
    pub body: String,
}

#[track_caller]
pub fn http_get(port: u16, path: &str) -> Response {
    match try_get(port, path) {
        Ok(response) => response,
        Err(error) => panic!("GET {path} on port {port}: {error}"),
    }
}

pub fn try_get(port: u16, path: &str) -> io::Result<Response> {
    let mut stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
    stream.set_read_timeout(Some(PATIENCE))?;
    // HTTP/1.0 rules out chunks, and the body ends with the connection.
    stream.write_all(format!("GET {path} HTTP/1.0\r\nHost: 127.0.0.1\r\n\r\n").as_bytes())?;
    let mut text = String::new();
    stream.read_to_string(&mut text)?;
    let response = text.split_once("\r\n\r\n").and_then(|(head, body)| {
        Some(Response {
            status: head.split(' ').nth(1)?.parse().ok()?,
            head: head.into(),
            body: body.into(),
        })
    });
    response.ok_or_else(|| io::Error::other(format!("not an HTTP response: {text:?}")))
}
