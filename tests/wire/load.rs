//! Many clients at once, each of which knows what it must be told.

use crate::support::{Client, Sidekey};

const DEPTH: i64 = 5;

pub struct Crowd {
    clients: Vec<Client>,
    prefix: &'static str,
    count: i64,
}

impl Crowd {
    pub fn new(sidekey: &Sidekey, prefix: &'static str, size: usize) -> Self {
        Self { clients: (0..size).map(|_| sidekey.client()).collect(), prefix, count: 0 }
    }

    pub fn send(&mut self) {
        for (number, client) in self.clients.iter_mut().enumerate() {
            let key = format!("{}:{number}", self.prefix);
            client.send_raw(
                format!("INCR {key}\r\nGET {key}\r\nECHO {key}\r\n").repeat(DEPTH as usize),
            );
        }
    }

    pub fn check(&mut self) {
        for (number, client) in self.clients.iter_mut().enumerate() {
            for count in self.count + 1..=self.count + DEPTH {
                assert_eq!(client.read(), count);
                assert_eq!(client.read(), &*count.to_string());
                assert_eq!(client.read(), &*format!("{}:{number}", self.prefix));
            }
        }
        self.count += DEPTH;
    }
}
