//! The executor's side of every connection: buffers and queues, with no system call.

use std::collections::VecDeque;

use slab::Slab;

use super::job::Wire;
use super::{Inbox, Requests};

/// A backlog grows by chunks of this size, so it is never copied and is freed as it is sent.
const CHUNK: usize = 256 * 1024;
/// A connection that is in use keeps buffers up to this size.
const WORKING_BUFFER: usize = 64 * 1024;

pub type PortId = usize;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Stage {
    #[default]
    Open,
    /// The output ends once it has all been written.
    EndingOutput,
    /// The peer cannot be written to; what it sent can still be read.
    OutputEnded,
    /// The executor is done with it. It goes when no job holds it.
    Closed,
}

#[derive(Default)]
pub(super) struct Port {
    /// Away while a job is out.
    pub wire: Option<Box<Wire>>,
    /// Away while a read job is out, and while the executor works through it.
    pub inbox: Option<Inbox>,
    /// Output goes from `output` through `sealed` to the wire.
    pub output: Vec<u8>,
    pub sealed: VecDeque<Vec<u8>>,
    pub sealed_len: usize,
    pub sealed_memory: usize,
    pub wire_unsent: usize,
    pub wire_memory: usize,
    pub inbox_memory: usize,
    pub stage: Stage,
    /// Readiness is edge-triggered, so it is remembered until a read finds the end of it.
    pub readable: bool,
    /// After a hang-up no further event comes, so a short read does not mean "wait".
    pub hung_up: bool,
    pub input_ended: bool,
    pub reading_paused: bool,
    pub write_blocked: bool,
    pub has_write_interest: bool,
    pub wants_drain_notice: bool,
    pub was_active: bool,
    pub in_reads: bool,
    pub in_writes: bool,
    pub in_ready: bool,
}

impl Port {
    #[inline]
    pub fn unsent(&self) -> usize {
        self.output.len() + self.sealed_len + self.wire_unsent
    }
}

#[derive(Default)]
pub struct Ports {
    pub(super) table: Slab<Port>,
    pub(super) pending_reads: Vec<PortId>,
    pub(super) pending_writes: Vec<PortId>,
    /// Connections that the executor should look at: new input, its end, or drained output.
    ready: Vec<PortId>,
}

impl Ports {
    pub(super) fn open(&mut self, inbox: Inbox) -> PortId {
        self.table.insert(Port { inbox: Some(inbox), ..Port::default() })
    }

    pub fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    /// Replaces `into` with those connections that need the executor and are `wanted` now.
    #[inline]
    pub fn take_ready(&mut self, into: &mut Vec<PortId>, wanted: impl Fn(PortId) -> bool) {
        into.clear();
        self.ready.retain(|&id| {
            let Some(port) = self.table.get_mut(id).filter(|port| port.in_ready) else {
                return false;
            };
            port.in_ready = !wanted(id);
            into.extend((!port.in_ready).then_some(id));
            port.in_ready
        });
    }

    #[inline]
    pub fn mark_ready(&mut self, id: PortId) {
        if !std::mem::replace(&mut self.table[id].in_ready, true) {
            self.ready.push(id);
        }
    }

    #[inline]
    pub fn requests(&self, id: PortId) -> Option<&Requests> {
        match &self.table.get(id)?.inbox {
            Some(Inbox::Requests(requests)) => Some(requests),
            _ => None,
        }
    }

    /// `None` while a read job is out; the connection is marked ready when that returns.
    #[inline]
    pub fn take_inbox(&mut self, id: PortId) -> Option<Inbox> {
        self.table[id].inbox.take()
    }

    #[inline]
    pub fn return_inbox(&mut self, id: PortId, inbox: Inbox) {
        let port = &mut self.table[id];
        port.inbox_memory = inbox.memory();
        port.inbox = Some(inbox);
    }

    /// The buffer to append to. Whatever is appended gets written.
    #[inline]
    pub fn output(&mut self, id: PortId) -> &mut Vec<u8> {
        self.queue_write(id);
        let port = &mut self.table[id];
        if port.output.len() >= CHUNK {
            let mut chunk = std::mem::take(&mut port.output);
            chunk.shrink_to_fit();
            port.sealed_len += chunk.len();
            port.sealed_memory += chunk.capacity();
            port.sealed.push_back(chunk);
        }
        &mut port.output
    }

    #[inline]
    pub fn unsent(&self, id: PortId) -> usize {
        self.table[id].unsent()
    }

    #[inline]
    pub fn memory(&self, id: PortId) -> usize {
        let port = &self.table[id];
        port.inbox_memory + port.output.capacity() + port.sealed_memory + port.wire_memory
    }

    #[inline]
    pub fn input_ended(&self, id: PortId) -> bool {
        self.table[id].input_ended
    }

    /// True if it has read or written since it was last trimmed.
    pub fn was_active(&self, id: PortId) -> bool {
        self.table[id].was_active
    }

    #[inline]
    pub fn pause_reading(&mut self, id: PortId, paused: bool) {
        self.table[id].reading_paused = paused;
        self.queue_read(id);
    }

    /// Marks the connection ready once all of its output has been written.
    pub fn notify_when_drained(&mut self, id: PortId) {
        self.table[id].wants_drain_notice = true;
    }

    /// Half-closes the connection once its output has been written.
    pub fn end_output(&mut self, id: PortId) {
        if self.table[id].stage == Stage::Open {
            self.table[id].stage = Stage::EndingOutput;
            self.queue_write(id);
        }
    }

    /// Closes the connection after one last attempt to write. `id` must not be used again.
    pub fn close(&mut self, id: PortId) {
        let port = &mut self.table[id];
        port.stage = Stage::Closed;
        (port.write_blocked, port.in_ready) = (false, false);
        self.queue_write(id);
    }

    /// Like `close`, but output that no job has taken is never sent.
    pub fn abort(&mut self, id: PortId) {
        self.discard_output(id);
        self.close(id);
    }

    pub fn discard_output(&mut self, id: PortId) {
        let port = &mut self.table[id];
        (port.output, port.sealed) = Default::default();
        (port.sealed_len, port.sealed_memory) = (0, 0);
        if let Some(wire) = &mut port.wire {
            (wire.sending, wire.sent) = Default::default();
            (port.wire_unsent, port.wire_memory) = (0, 0);
        }
    }

    /// Gives back spare capacity: all of it if the connection was idle since the last call.
    pub fn trim(&mut self, id: PortId) {
        let was_active = std::mem::take(&mut self.table[id].was_active);
        self.shrink(id, if was_active { WORKING_BUFFER } else { 0 });
    }

    /// Gives back the spare capacity of each buffer that is larger than `keep`.
    pub fn shrink(&mut self, id: PortId, keep: usize) {
        let port = &mut self.table[id];
        if let Some(inbox) = port.inbox.as_mut().filter(|inbox| inbox.memory() > keep) {
            inbox.shrink();
            port.inbox_memory = inbox.memory();
        }
        if port.unsent() == 0 {
            port.output.shrink_to(keep);
            port.sealed.shrink_to_fit();
            if let Some(wire) = &mut port.wire {
                wire.sending.shrink_to(keep);
                port.wire_memory = wire.sending.capacity();
            }
        }
    }

    #[inline]
    pub(super) fn queue_read(&mut self, id: PortId) {
        let port = &mut self.table[id];
        if port.readable && !(port.in_reads || port.reading_paused || port.input_ended) {
            port.in_reads = true;
            self.pending_reads.push(id);
        }
    }

    #[inline]
    pub(super) fn queue_write(&mut self, id: PortId) {
        let port = &mut self.table[id];
        if !(port.in_writes || port.write_blocked) {
            port.in_writes = true;
            self.pending_writes.push(id);
        }
    }
}

/// The kernel's part, played by a simulation.
#[cfg(test)]
impl Ports {
    pub fn open_simulated(&mut self, inbox: Inbox) -> PortId {
        self.open(inbox)
    }

    pub fn feed(&mut self, id: PortId, bytes: &[u8]) {
        self.table[id].inbox.as_mut().unwrap().receive(bytes);
        self.mark_ready(id);
    }

    pub fn feed_end(&mut self, id: PortId) {
        self.table[id].input_ended = true;
        self.mark_ready(id);
    }

    pub fn drain(&mut self, id: PortId) -> Vec<u8> {
        let port = &mut self.table[id];
        if !port.output.is_empty() && std::mem::take(&mut port.wants_drain_notice) {
            self.mark_ready(id);
        }
        std::mem::take(&mut self.table[id].output)
    }

    pub fn is_closed(&self, id: PortId) -> bool {
        self.table[id].stage == Stage::Closed
    }
}
