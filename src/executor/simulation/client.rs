//! An application's connection: what it sends, and how it reads its replies.

use std::collections::VecDeque;

use fastrand::Rng;

use super::history::{History, KEYS, Query, Sight, Version};
use super::promises::{Judge, Moment, Past, Verdict, Written};
use crate::pipeline::PortId;
use crate::resp::{Frame, encode_request, parse_i64};

/// Reads that must never be cached; the last takes a private link.
const VOLATILE: [&[&[u8]]; 12] = [
    &[b"TTL", b"a"],
    &[b"HSCAN", b"a", b"0"],
    &[b"SRANDMEMBER", b"a"],
    &[b"HRANDFIELD", b"a"],
    &[b"XPENDING", b"a", b"group"],
    &[b"XINFO", b"GROUPS", b"a"],
    &[b"OBJECT", b"IDLETIME", b"a"],
    &[b"TOUCH", b"a"],
    &[b"SORT_RO", b"a"],
    &[b"PFCOUNT", b"a"],
    &[b"EVAL_RO", b"script", b"1", b"a"],
    &[b"XREAD", b"BLOCK", b"0", b"STREAMS", b"a", b"$"],
];

#[derive(Clone, Debug)]
pub enum Owed {
    Read(Query, Vec<usize>),
    VolatileRead,
    Write(Written),
    Select(usize),
    Acknowledgement,
}

/// Chooses commands. Few keys make for many races.
pub struct Workload {
    pub rng: Rng,
    pub keys: usize,
}

impl Workload {
    pub fn key(&mut self) -> usize {
        self.rng.usize(..self.keys)
    }

    /// A write that names its keys.
    pub fn write(&mut self) -> (Vec<&'static [u8]>, Written) {
        let (key, other) = (self.key(), self.key());
        let life: &[u8] = [&b"2"[..], b"10", b"30"][self.rng.usize(..3)];
        let args: Vec<&[u8]> = match self.rng.u8(..40) {
            0 => return (vec![b"FLUSHALL"], Written::Everything),
            1..8 => {
                let args: Vec<&[u8]> = vec![b"MSET", KEYS[key], b"v", KEYS[other], b"v"];
                return (args, Written::Keys([key, other]));
            }
            8..14 => vec![b"SET", KEYS[key], b"v", b"PX", life],
            14..17 => vec![b"PEXPIRE", KEYS[key], life],
            17..21 => vec![b"HSET", KEYS[key], b"0", b"v"],
            21..24 => vec![b"DEL", KEYS[key]],
            _ => vec![b"SET", KEYS[key], b"v"],
        };
        (args, Written::Keys([key; 2]))
    }
}

pub struct Client {
    pub port: PortId,
    pub is_subscriber: bool,
    /// Requests that the executor has yet to be given.
    pub output: Vec<u8>,
    owed: VecDeque<(Owed, Moment)>,
    past: Past,
}

impl Client {
    pub fn new(port: PortId, is_subscriber: bool, is_resp3: bool, now: Moment) -> Self {
        let (output, owed, past) = Default::default();
        let mut client = Self { port, is_subscriber, output, owed, past };
        if is_resp3 {
            client.send(&[b"HELLO", b"3"], Owed::Acknowledgement, now);
        }
        if is_subscriber {
            client.send(&[b"SUBSCRIBE", b"news"], Owed::Acknowledgement, now);
        }
        client
    }

    pub fn is_waiting(&self) -> bool {
        !self.owed.is_empty()
    }

    pub fn send_read(&mut self, workload: &mut Workload, now: Moment) {
        let key = workload.key();
        let (query, args): (_, &[&[u8]]) = match workload.rng.u8(..16) {
            0 => (Query::Exists, &[b"EXISTS", KEYS[key]]),
            1 => (Query::Hget(0), &[b"HGET", KEYS[key], b"0"]),
            2 => (Query::Hget(1), &[b"HGET", KEYS[key], b"1"]),
            3..6 => {
                let other = workload.key();
                let owed = Owed::Read(Query::Mget, vec![key, other]);
                return self.send(&[b"MGET", KEYS[key], KEYS[other]], owed, now);
            }
            _ => (Query::Get, &[b"GET", KEYS[key]]),
        };
        self.send(args, Owed::Read(query, vec![key]), now);
    }

    /// Anything but a cached read.
    pub fn send_other(&mut self, workload: &mut Workload, now: Moment) {
        let key = workload.key();
        let write = Owed::Write(Written::Keys([key; 2]));
        match workload.rng.u8(..40) {
            0 => self.send(&[b"SWAPDB", b"0", b"1"], Owed::Write(Written::Everything), now),
            1..6 => self.send(&[b"EVAL", b"script", b"0", KEYS[key]], write, now),
            6..9 => self.send(&[b"BLPOP", KEYS[key], b"0"], write, now),
            9..11 => self.send(&[b"MODULE.SET", KEYS[key], b"v"], write, now),
            11..18 => {
                let choice = workload.rng.usize(..VOLATILE.len() + 2).min(VOLATILE.len() - 1);
                self.send(VOLATILE[choice], Owed::VolatileRead, now);
            }
            18..20 => {
                let db = workload.rng.usize(..2);
                self.send(&[b"SELECT", [b"0", b"1"][db]], Owed::Select(db), now);
            }
            20..24 => self.send_transaction(workload, now),
            _ => {
                let (args, written) = workload.write();
                self.send(&args, Owed::Write(written), now);
            }
        }
    }

    /// With WATCH it takes a private link.
    fn send_transaction(&mut self, workload: &mut Workload, now: Moment) {
        let keys = [workload.key(), workload.key()];
        if workload.rng.bool() {
            self.send(&[b"WATCH", KEYS[keys[0]]], Owed::Acknowledgement, now);
        }
        self.send(&[b"MULTI"], Owed::Acknowledgement, now);
        self.send(&[b"SET", KEYS[keys[0]], b"v"], Owed::Acknowledgement, now);
        let second: &[&[u8]] = match workload.rng.bool() {
            true => &[b"SET", KEYS[keys[1]], b"v"],
            false => &[b"EVAL", b"script", b"0", KEYS[keys[1]]],
        };
        self.send(second, Owed::Acknowledgement, now);
        self.send(&[b"EXEC"], Owed::Write(Written::Keys(keys)), now);
    }

    pub fn send(&mut self, args: &[&[u8]], owed: Owed, now: Moment) {
        encode_request(&mut self.output, args);
        self.owed.push_back((owed, now));
    }

    /// `may_fail`: a link has had a fault, so an error is a fair answer.
    pub fn receive(
        &mut self,
        frame: Frame,
        judge: &mut Judge,
        history: &History,
        may_fail: bool,
    ) -> Verdict {
        let Some((owed, sent)) = self.owed.pop_front() else {
            let payload = frame.elements().nth(2).filter(|_| self.is_subscriber);
            judge.message(number(payload.ok_or("a reply that nobody asked for")?)?);
            return Ok(());
        };
        if frame.is_error() && !frame.0.starts_with(b"-WRONGTYPE") {
            return if may_fail { Ok(()) } else { Err("an error with no fault behind it".into()) };
        }
        match owed {
            Owed::Read(query, keys) => {
                let parts = match query {
                    Query::Mget => frame.elements().collect(),
                    _ => vec![frame],
                };
                if parts.len() != keys.len() {
                    return Err(format!("{} values for {} keys", parts.len(), keys.len()));
                }
                let mut sights = Vec::new();
                for (key, part) in keys.into_iter().zip(parts) {
                    sights.push((key, sight(part)?));
                }
                judge.read(history, &mut self.past, sent, query, &sights)
            }
            Owed::VolatileRead => judge.volatile_read(&mut self.past, sent, number(frame)?),
            Owed::Write(written) => {
                let version = number(frame.elements().last().unwrap_or(frame))?;
                judge.write(&mut self.past, written, version)
            }
            Owed::Select(db) => {
                self.past.db = db;
                Ok(())
            }
            Owed::Acknowledgement => Ok(()),
        }
    }
}

fn sight(frame: Frame) -> Result<Sight, String> {
    match frame.0 {
        b"_\r\n" | b"$-1\r\n" => Ok(Sight::Nil),
        [b'-', ..] => Ok(Sight::WrongType),
        _ => number(frame).map(Sight::Number),
    }
}

fn number(frame: Frame) -> Result<Version, String> {
    let number = frame.text().and_then(parse_i64).or_else(|| frame.integer());
    number.map(|number| number as Version).ok_or_else(|| "another command's reply".into())
}
