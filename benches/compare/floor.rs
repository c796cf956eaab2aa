//! The kernel's share of a request: a server that parses nothing and stores nothing. It counts bytes,
//! and sends one fixed value for each GET's worth of them.

use std::io::{self, ErrorKind, Read, Write};
use std::net::Ipv4Addr;

use mio::net::{TcpListener, TcpStream};
use mio::{Events, Interest, Poll, Token};
use slab::Slab;

use crate::workload::{Script, Workload};

const LISTENER: Token = Token(usize::MAX);
const MOST_REQUESTS_PER_READ: usize = 256;

struct Peer {
    stream: TcpStream,
    /// The bytes so far of a request that is not yet whole.
    partial: usize,
}

pub fn serve(port: u16) -> io::Result<()> {
    let mut script = Script::new(Workload::get(1)).with_constant_value();
    let request = script.draw();
    let (request_bytes, reply_bytes) = (script.bytes(&request).len(), script.reply(&request).len());
    let replies = script.reply(&request).repeat(MOST_REQUESTS_PER_READ);
    let mut input = vec![0; request_bytes * MOST_REQUESTS_PER_READ];

    let mut poll = Poll::new()?;
    let mut listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port).into())?;
    poll.registry().register(&mut listener, LISTENER, Interest::READABLE)?;
    let (mut events, mut peers) = (Events::with_capacity(1024), Slab::new());
    loop {
        match poll.poll(&mut events, None) {
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            result => result?,
        }
        for event in &events {
            if event.token() == LISTENER {
                while let Ok((mut stream, _)) = listener.accept() {
                    stream.set_nodelay(true)?;
                    poll.registry().register(
                        &mut stream,
                        Token(peers.vacant_key()),
                        Interest::READABLE,
                    )?;
                    peers.insert(Peer { stream, partial: 0 });
                }
                continue;
            }
            // One read and one write are enough: the load's pipelines are far smaller than the buffers.
            let peer = &mut peers[event.token().0];
            match peer.stream.read(&mut input) {
                Ok(length @ 1..) => {
                    let received = peer.partial + length;
                    peer.partial = received % request_bytes;
                    peer.stream.write_all(&replies[..received / request_bytes * reply_bytes])?;
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                _ => drop(peers.remove(event.token().0)),
            }
        }
    }
}
