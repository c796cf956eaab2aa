//! What was read from a connection, and how far it has been parsed and consumed.

use bytes::{Buf, BytesMut};

use crate::resp::{Frame, Malformed, Parser, ProtocolError, Request, RequestLimits, Scanner};

/// Requests parsed ahead of execution. Input beyond them waits as bytes, which take less room.
const PARSED_AHEAD: usize = 2048;

pub enum Inbox {
    Requests(Box<Requests>),
    Replies(Box<Replies>),
}

impl Inbox {
    /// Runs on whichever thread did the read.
    pub fn receive(&mut self, bytes: &[u8]) {
        match self {
            Self::Requests(requests) => {
                requests.input.append(bytes);
                requests.parse();
            }
            Self::Replies(replies) => {
                replies.input.append(bytes);
                replies.scan();
            }
        }
    }

    pub(super) fn memory(&self) -> usize {
        match self {
            Self::Requests(requests) => requests.input.allocated + requests.parser.memory(),
            Self::Replies(replies) => replies.input.allocated,
        }
    }

    pub(super) fn shrink(&mut self) {
        match self {
            Self::Requests(requests) => {
                requests.input.shrink();
                requests.parser.shrink();
            }
            Self::Replies(replies) => {
                replies.input.shrink();
                replies.ends.shrink_to_fit();
            }
        }
    }
}

#[derive(Default)]
struct Input {
    bytes: BytesMut,
    /// `BytesMut::capacity` leaves out the consumed start, which is still allocated.
    allocated: usize,
}

impl Input {
    #[inline]
    fn append(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
        self.allocated = self.allocated.max(self.bytes.capacity());
    }

    #[inline]
    fn consume(&mut self, len: usize) {
        if len == self.bytes.len() {
            self.bytes.clear()
        } else {
            self.bytes.advance(len)
        }
        if len > 0 && self.allocated > super::LARGE_BUFFER {
            self.shrink();
        }
    }

    /// Copies only when that frees most of the memory, which keeps the cost linear.
    fn shrink(&mut self) {
        if self.bytes.len() * 4 < self.allocated {
            self.bytes = BytesMut::from(&self.bytes[..]);
            self.allocated = self.bytes.capacity();
        }
    }
}

/// A client's requests.
pub struct Requests {
    input: Input,
    parser: Parser,
    /// The first parsed request that the executor has yet to take.
    next: usize,
    pub limits: RequestLimits,
    error: Option<ProtocolError>,
}

impl Requests {
    pub fn new(limits: RequestLimits) -> Box<Self> {
        let (input, parser) = Default::default();
        Box::new(Self { input, parser, next: 0, limits, error: None })
    }

    /// The request that stands `ahead` places behind the next one, if it is parsed.
    #[inline]
    pub fn peek(&self, ahead: usize) -> Option<Request<'_>> {
        self.parser.get(&self.input.bytes, self.next + ahead)
    }

    /// Consumes requests, and parses more when none is left.
    #[inline]
    pub fn advance(&mut self, count: usize) {
        self.next += count;
        if self.next == self.parser.len() {
            self.release();
            self.parse();
        }
    }

    /// The fault that ends the input, once every request before it is consumed.
    pub fn error(&self) -> Option<ProtocolError> {
        self.error.filter(|_| self.next == self.parser.len())
    }

    /// Bytes held, with the positions that a request of very many arguments needs.
    pub fn len(&self) -> usize {
        self.input.bytes.len().max(self.parser.unfinished_memory())
    }

    fn release(&mut self) {
        self.next = 0;
        self.input.consume(self.parser.release());
    }

    #[inline]
    fn parse(&mut self) {
        if self.error.is_some() {
            return;
        }
        // The limits may widen with each request of a client that has yet to authenticate.
        let most = if self.limits == RequestLimits::Unauthenticated { 1 } else { PARSED_AHEAD };
        self.error = self.parser.parse(&self.input.bytes, self.limits, most).err();
        if self.parser.len() == 0 {
            self.release();
        }
    }
}

/// An upstream link's replies.
pub struct Replies {
    input: Input,
    scanner: Scanner,
    /// Where each whole frame ends.
    ends: Vec<usize>,
    /// A frame that grows past this is skipped, and `TOO_LARGE` stands in its place.
    largest: usize,
    skipping: bool,
    malformed: bool,
}

impl Replies {
    pub const TOO_LARGE: &[u8] =
        b"-ERR the upstream's reply is larger than sidekey's maxmemory-clients allows\r\n";

    pub fn new(largest: usize) -> Box<Self> {
        let (input, scanner, ends) = Default::default();
        Box::new(Self { input, scanner, ends, largest, skipping: false, malformed: false })
    }

    pub fn set_largest(&mut self, largest: usize) {
        self.largest = largest;
    }

    pub fn frames(&self) -> impl Iterator<Item = Frame<'_>> {
        let starts = std::iter::once(&0).chain(&self.ends);
        starts.zip(&self.ends).map(|(&start, &end)| Frame(&self.input.bytes[start..end]))
    }

    /// True if a reply has begun to arrive, and is not whole yet.
    pub fn is_mid_frame(&self) -> bool {
        self.skipping || self.input.bytes.len() > self.ends.last().copied().unwrap_or(0)
    }

    /// Drops the whole frames. An error says that what follows them is not RESP.
    pub fn consume(&mut self) -> Result<(), Malformed> {
        self.input.consume(self.ends.last().copied().unwrap_or(0));
        self.ends.clear();
        if self.malformed { Err(Malformed) } else { Ok(()) }
    }

    fn scan(&mut self) {
        while !self.malformed {
            let start = self.ends.last().copied().unwrap_or(0);
            let held = self.input.bytes.len() - start;
            match self.scanner.scan(&self.input.bytes[start..]) {
                Ok(Some(len)) if self.skipping => {
                    self.skipping = false;
                    self.replace(start, len, Self::TOO_LARGE);
                    self.ends.push(start + Self::TOO_LARGE.len());
                }
                Ok(Some(len)) => self.ends.push(start + len),
                Ok(None) if self.skipping || self.scanner.known_len() > self.largest => {
                    self.skipping = true;
                    let forgotten = self.scanner.forget(held);
                    return self.replace(start, forgotten, b"");
                }
                Ok(None) => return,
                Err(Malformed) => self.malformed = true,
            }
        }
    }

    #[cold]
    fn replace(&mut self, start: usize, len: usize, with: &[u8]) {
        let old = std::mem::take(&mut self.input).bytes;
        for part in [&old[..start], with, &old[start + len..]] {
            self.input.append(part);
        }
    }
}
