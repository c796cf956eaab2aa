//! Deals the pending queues out as jobs, and takes finished jobs back.

use std::sync::Arc;
use std::time::Instant;

use mio::{Interest, Registry, Token};

use super::activation::Activation;
use super::io_thread::{ExecutorBell, IoThread};
use super::job::{Outcome, READ_SIZE, Wire};
use super::ports::Stage;
use super::{LARGE_BUFFER, PortId, Ports};
use crate::config::Settings;
use crate::metrics::Metrics;

/// A thread is dealt at least this many jobs in a row, since waking it costs as much as a job.
const SHORTEST_RUN: usize = 32;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Queue {
    Read,
    Write,
}

pub(super) struct Dealer {
    threads: Vec<IoThread>,
    pub activation: Activation,
    active: usize,
    threads_do_reads: bool,
    /// The thread that was dealt to last.
    turn: usize,
    /// Jobs out on IO threads, by queue.
    out: [usize; 2],
    dealing: Vec<PortId>,
    own_share: Vec<PortId>,
    scratch: Vec<u8>,
    executor: Arc<ExecutorBell>,
    metrics: Arc<Metrics>,
}

impl Dealer {
    pub fn new(settings: &Settings, executor: Arc<ExecutorBell>, metrics: Arc<Metrics>) -> Self {
        Self {
            threads: Vec::new(),
            activation: Activation::new(settings, Instant::now()),
            active: 0,
            threads_do_reads: true,
            turn: 0,
            out: [0; 2],
            dealing: Vec::new(),
            own_share: Vec::new(),
            scratch: vec![0; READ_SIZE],
            executor,
            metrics,
        }
    }

    /// Starts the threads that are missing. Threads beyond the setting finish their jobs and park.
    pub fn configure(&mut self, settings: &Settings) -> Result<(), String> {
        let cpus = &settings.server_cpulist;
        for number in self.threads.len() + 1..settings.io_threads {
            let cpu = number.checked_rem(cpus.len()).map(|at| cpus[at]);
            let thread = IoThread::spawn(number, cpu, self.executor.clone(), self.metrics.clone());
            self.threads.push(thread.map_err(|error| {
                format!("io-threads: cannot start thread {number}: {error}. Ask for fewer")
            })?);
        }
        self.activation = Activation::new(settings, Instant::now());
        self.threads_do_reads = settings.io_threads_do_reads;
        self.metrics.pipeline.threads_configured.set(settings.io_threads as u64);
        self.metrics.pipeline.threads_seen.set(self.threads.len() as u64 + 1);
        self.set_active(0, Instant::now());
        Ok(())
    }

    pub fn has_jobs_out(&self) -> bool {
        self.out != [0; 2]
    }

    /// True if so many jobs are out that a new one would only wait behind them.
    pub fn is_saturated(&self) -> bool {
        self.out[0] + self.out[1] >= self.activation.threshold
    }

    pub fn has_done(&self) -> bool {
        self.threads.iter().any(IoThread::has_done)
    }

    /// Empties one queue: round-robin to the active threads, then the executor's own share.
    pub fn deal(&mut self, queue: Queue, ports: &mut Ports, registry: &Registry, now: Instant) {
        let metrics = &self.metrics.pipeline;
        let (pending, histogram) = match queue {
            Queue::Read => (&mut ports.pending_reads, &metrics.reads_per_cycle),
            Queue::Write => (&mut ports.pending_writes, &metrics.writes_per_cycle),
        };
        let mut dealing = std::mem::replace(pending, std::mem::take(&mut self.dealing));
        let depth = dealing.len() + self.out[queue as usize];
        histogram.observe(depth as u64, 1);
        self.set_active(depth, now);
        self.publish(queue, depth);

        if self.active > 0 && (queue == Queue::Write || self.threads_do_reads) {
            self.hand_out(queue, &dealing, ports);
            std::mem::swap(&mut dealing, &mut self.own_share);
            self.own_share.clear();
        }
        for id in dealing.drain(..) {
            if let Some(mut job) = prepare(queue, ports, id) {
                job.run(&mut self.scratch, &self.metrics.pipeline.threads[0]);
                finish(job, ports, registry);
            }
        }
        self.dealing = dealing;
        self.publish(queue, self.out[queue as usize]);
    }

    fn hand_out(&mut self, queue: Queue, dealing: &[PortId], ports: &mut Ports) {
        // Rounded up, since a lone job is done sooner here than a thread can be woken.
        let share = dealing.len().div_ceil(self.active + 1);
        let (own, others) =
            dealing.split_at(if self.activation.executor_takes_share() { share } else { 0 });
        self.own_share.extend(own);
        for run in others.chunks(others.len().div_ceil(self.active).max(SHORTEST_RUN)) {
            self.turn = (self.turn + 1) % self.active;
            let thread = &mut self.threads[self.turn];
            for &id in run {
                if !thread.has_room() {
                    self.own_share.push(id);
                } else if let Some(job) = prepare(queue, ports, id) {
                    thread.give(job);
                    self.out[queue as usize] += 1;
                }
            }
        }
        for (thread, queued) in self.threads.iter_mut().zip(&self.metrics.pipeline.queued_jobs[1..])
        {
            thread.wake();
            queued.set(thread.out as u64);
        }
    }

    #[inline]
    pub fn collect(&mut self, ports: &mut Ports, registry: &Registry) {
        if !self.has_jobs_out() {
            return;
        }
        for (thread, queued) in self.threads.iter_mut().zip(&self.metrics.pipeline.queued_jobs[1..])
        {
            while let Some(job) = thread.collect() {
                let queue = if job.inbox.is_some() { Queue::Read } else { Queue::Write };
                self.out[queue as usize] -= 1;
                finish(job, ports, registry);
            }
            queued.set(thread.out as u64);
        }
    }

    fn set_active(&mut self, depth: usize, now: Instant) {
        let metrics = &self.metrics.pipeline;
        let active = self.activation.active(depth, now);
        match (std::mem::replace(&mut self.active, active), active) {
            (0, 1..) => metrics.activations.inc(),
            (1.., 0) => metrics.deactivations.inc(),
            _ => {}
        }
        metrics.threads_active.set(active as u64);
    }

    fn publish(&self, queue: Queue, depth: usize) {
        match queue {
            Queue::Read => self.metrics.pipeline.pending_reads.set(depth as u64),
            Queue::Write => self.metrics.pipeline.pending_writes.set(depth as u64),
        }
    }
}

/// Takes a queued connection's wire for a job. If the wire is out, `finish` queues it again.
#[inline]
fn prepare(queue: Queue, ports: &mut Ports, id: PortId) -> Option<Box<Wire>> {
    let port = ports.table.get_mut(id)?;
    if queue == Queue::Read {
        let wanted = std::mem::take(&mut port.in_reads) && port.stage != Stage::Closed;
        let mut wire = port.wire.take_if(|_| wanted && !port.reading_paused)?;
        port.readable = false;
        wire.inbox = port.inbox.take();
        return Some(wire);
    }
    let wanted = std::mem::take(&mut port.in_writes);
    let mut wire = port.wire.take_if(|_| wanted)?;
    if wire.sending.is_empty() {
        match port.sealed.pop_front() {
            None => std::mem::swap(&mut wire.sending, &mut port.output),
            Some(chunk) => {
                port.sealed_len -= chunk.len();
                port.sealed_memory -= chunk.capacity();
                wire.sending = chunk;
            }
        }
        port.wire_unsent = wire.sending.len();
        port.wire_memory = wire.sending.capacity();
    }
    Some(wire)
}

#[inline]
fn finish(mut wire: Box<Wire>, ports: &mut Ports, registry: &Registry) {
    let (id, outcome) = (wire.port, wire.outcome);
    let port = &mut ports.table[id];
    port.was_active = true;
    let was_read = wire.inbox.is_some();
    if let Some(inbox) = wire.inbox.take() {
        port.inbox = Some(inbox);
        port.readable |= outcome == Outcome::ReadFull;
        port.readable |= outcome == Outcome::ReadSome && port.hung_up;
        port.input_ended = outcome == Outcome::InputEnded;
    } else {
        if wire.sent == wire.sending.len() {
            recycle(&mut wire, &mut port.output);
        }
        port.wire_unsent = wire.sending.len() - wire.sent;
        port.wire_memory = wire.sending.capacity();
        port.write_blocked = outcome == Outcome::WriteBlocked;
        // Registering again also reports room that came while the job was out.
        if port.write_blocked || port.has_write_interest {
            port.has_write_interest = port.write_blocked;
            let interest = match port.write_blocked {
                true => Interest::READABLE | Interest::WRITABLE,
                false => Interest::READABLE,
            };
            if registry.reregister(wire.socket.stream.source(), Token(id), interest).is_err() {
                (port.input_ended, port.write_blocked) = (true, false);
                wire.outcome = Outcome::WriteFailed;
            }
        }
    }

    let failed = wire.outcome == Outcome::WriteFailed;
    let has_output = !failed && (port.unsent() > 0 || wire.socket.wants_write());
    if port.stage == Stage::Closed && (!has_output || port.write_blocked) {
        wire.socket.end_output();
        ports.table.remove(id);
        return;
    }
    if port.stage == Stage::EndingOutput && !has_output {
        wire.socket.end_output();
        port.stage = Stage::OutputEnded;
    }
    port.wire = Some(wire);
    if failed {
        ports.discard_output(id);
    }
    if has_output {
        ports.queue_write(id);
    }
    let port = &mut ports.table[id];
    if port.stage != Stage::Closed {
        let drained = port.unsent() == 0 && std::mem::take(&mut port.wants_drain_notice);
        if was_read || drained || failed {
            ports.mark_ready(id);
        }
        ports.queue_read(id);
    }
}

/// Hands a written buffer back to be filled again, so that a connection keeps only one warm.
#[inline]
fn recycle(wire: &mut Wire, output: &mut Vec<u8>) {
    wire.sent = 0;
    wire.sending.clear();
    if wire.sending.capacity() > LARGE_BUFFER {
        wire.sending = Vec::new();
    } else if output.is_empty() {
        std::mem::swap(&mut wire.sending, output);
    }
}
