//! One pipelined connection to an upstream node, and the requests on it that await a reply.

use std::collections::VecDeque;

use crate::pipeline::{PortId, Ports};
use crate::resp::encode_request;

pub struct Awaited<T> {
    pub sent: u64,
    size: usize,
    pub what: T,
}

/// `T` says what to do with a reply. Requests may be queued before the link is connected.
pub struct Link<T> {
    pub port: Option<PortId>,
    queued: Vec<u8>,
    awaited: VecDeque<Awaited<T>>,
    /// The size of the requests in `awaited`.
    pending_bytes: usize,
    /// The database that the next request would run in, if that is known.
    pub db: Option<u32>,
    /// When the upstream last showed that it is working through the requests.
    pub last_progress: u64,
}

impl<T> Link<T> {
    pub fn new(db: u32) -> Self {
        let (queued, awaited) = Default::default();
        Self { port: None, queued, awaited, pending_bytes: 0, db: Some(db), last_progress: 0 }
    }

    pub fn connect(&mut self, ports: &mut Ports, port: PortId, now: u64) {
        (self.port, self.last_progress) = (Some(port), now);
        *ports.output(port) = std::mem::take(&mut self.queued);
    }

    /// `write` appends the request, or the several that `what` stands for.
    #[inline]
    pub fn send(&mut self, ports: &mut Ports, now: u64, what: T, write: impl FnOnce(&mut Vec<u8>)) {
        let out = match self.port {
            Some(port) => ports.output(port),
            None => &mut self.queued,
        };
        let start = out.len();
        write(out);
        let size = out.len() - start + size_of::<Awaited<T>>();
        self.pending_bytes += size;
        self.awaited.push_back(Awaited { sent: now, size, what });
    }

    /// Sends SELECT if the link is in another database, and says whether it did.
    #[inline]
    pub fn select(
        &mut self,
        ports: &mut Ports,
        now: u64,
        db: u32,
        what: impl FnOnce() -> T,
    ) -> bool {
        let differs = self.db.replace(db) != Some(db);
        if differs {
            let request = ["SELECT", itoa::Buffer::new().format(db)].map(str::to_owned);
            self.send(ports, now, what(), |out| encode_request(out, &request));
        }
        differs
    }

    #[inline]
    pub fn next(&mut self) -> Option<&mut T> {
        self.awaited.front_mut().map(|awaited| &mut awaited.what)
    }

    pub fn waiting(&self) -> impl ExactSizeIterator<Item = &T> {
        self.awaited.iter().map(|awaited| &awaited.what)
    }

    #[inline]
    pub fn pop(&mut self, now: u64) -> Option<Awaited<T>> {
        let awaited = self.awaited.pop_front()?;
        self.pending_bytes -= awaited.size;
        self.last_progress = now;
        Some(awaited)
    }

    #[inline]
    pub fn is_idle(&self) -> bool {
        self.awaited.is_empty()
    }

    #[inline]
    pub fn pending_bytes(&self) -> usize {
        self.pending_bytes
    }

    /// True if a reply has been due, with no sign of it, for `timeout`. A dial has its own limit.
    pub fn is_overdue(&self, now: u64, timeout: u64) -> bool {
        let due_since = |oldest: &Awaited<T>| oldest.sent.max(self.last_progress);
        self.port.is_some() && self.awaited.front().is_some_and(|at| now >= due_since(at) + timeout)
    }

    pub fn trim(&mut self, ports: &mut Ports) {
        self.awaited.shrink_to(2 * self.awaited.len().max(512));
        if let Some(port) = self.port {
            ports.trim(port);
        }
    }

    /// Closes the connection, so that no late reply arrives, and returns what went unanswered.
    pub fn close(&mut self, ports: &mut Ports, next_db: u32) -> VecDeque<Awaited<T>> {
        let closed = std::mem::replace(self, Self::new(next_db));
        if let Some(port) = closed.port {
            ports.abort(port);
        }
        closed.awaited
    }
}
