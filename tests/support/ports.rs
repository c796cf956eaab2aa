//! Ports that no other test, in this process or another, is about to use.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::sync::Mutex;

use socket2::{Domain, Socket, Type};

/// Below the kernel's ephemeral range, so no outgoing connection takes the port of a restarting server.
const RANGE: std::ops::Range<u16> = 10_000..32_000;

/// Holding the UDP port of the same number claims a TCP port, for as long as this process lives.
static CLAIMS: Mutex<Vec<UdpSocket>> = Mutex::new(Vec::new());

pub fn free_port() -> u16 {
    let first = RANGE.start + (std::process::id() * 101 % RANGE.len() as u32) as u16;
    for port in (first..RANGE.end).chain(RANGE.start..first) {
        let address = SocketAddr::from((Ipv4Addr::LOCALHOST, port));
        if let Ok(claim) = UdpSocket::bind(address)
            && can_bind_tcp(address).is_ok()
        {
            CLAIMS.lock().expect("no panic under this lock").push(claim);
            return port;
        }
    }
    panic!("no port in {RANGE:?} is free, or this process is out of file descriptors");
}

/// Binds without listening: a copy of the socket in a child being forked then blocks no server.
fn can_bind_tcp(address: SocketAddr) -> std::io::Result<()> {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())
}
