//! mimalloc, tuned so that resident memory stays close to what is in use.

#![allow(unsafe_code, reason = "an allocator, and options that have no safe binding")]

use std::alloc::{GlobalAlloc, Layout};
use std::ffi::{c_int, c_long};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use libmimalloc_sys as mi;

/// `mi_option_purge_delay`, which libmimalloc-sys does not name.
const PURGE_DELAY: c_int = 15;
/// mimalloc returns freed memory itself only if the purging thread has not for this long.
const PURGE_DELAY_MS: c_long = 250;
/// A flood frees hundreds of megabytes a second, so they cannot wait long.
const PURGE_INTERVAL: Duration = Duration::from_millis(10);
const COLLECT_INTERVAL: Duration = Duration::from_millis(100);

// SAFETY: these are the signatures in mimalloc.h. Both take plain values, check their range, and
// may be called from any thread.
unsafe extern "C" {
    safe fn mi_option_set(option: c_int, value: c_long);
    safe fn mi_collect(force: bool);
}

/// Every block of mimalloc's is aligned to this.
const NATURAL_ALIGNMENT: usize = 8;

#[global_allocator]
static GLOBAL: Unpadded = Unpadded;

/// The mimalloc crate asks for alignment every time, which pads 160 bytes to 192. This asks only
/// when it must.
struct Unpadded;

// SAFETY: mimalloc returns null, or a block of the given size with the alignment asked for or, if
// none was, the natural one. Any of its blocks may be resized or freed, from any thread.
unsafe impl GlobalAlloc for Unpadded {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: these take any size and any power of two.
        unsafe {
            match layout.align() {
                ..=NATURAL_ALIGNMENT => mi::mi_malloc(layout.size()).cast(),
                align => mi::mi_malloc_aligned(layout.size(), align).cast(),
            }
        }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: as in `alloc`.
        unsafe { mi::mi_zalloc_aligned(layout.size(), layout.align()).cast() }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller says that this allocator gave out `block`.
        unsafe {
            match layout.align() {
                ..=NATURAL_ALIGNMENT => mi::mi_realloc(block.cast(), size).cast(),
                align => mi::mi_realloc_aligned(block.cast(), size, align).cast(),
            }
        }
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, _: Layout) {
        // SAFETY: as in `realloc`.
        unsafe { mi::mi_free(block.cast()) }
    }
}

/// Returns freed memory to the kernel. That can take milliseconds, so it has a thread of its own.
pub struct Purger {
    thread: Thread,
    next_purge: Instant,
    next_collect: Instant,
}

impl Purger {
    pub fn start() -> Result<Self, String> {
        mi_option_set(PURGE_DELAY, PURGE_DELAY_MS);
        // Huge pages triple the size of a small process, and one fault can stall the executor for
        // milliseconds. A kernel without them refuses, and then there is nothing to choose.
        #[cfg(target_os = "linux")]
        let _ = rustix::thread::disable_transparent_huge_pages(true);
        let purger = thread::Builder::new().name("purge".into()).spawn(|| {
            // mimalloc does nothing for a thread that has never allocated.
            drop(std::hint::black_box(Box::new(0)));
            loop {
                thread::park();
                mi_collect(true);
            }
        });
        let purger = purger.map_err(|error| format!("cannot start a thread: {error}"))?;
        let now = Instant::now();
        Ok(Self { thread: purger.thread().clone(), next_purge: now, next_collect: now })
    }

    /// Called by the executor at each turn.
    #[inline]
    pub fn tend(&mut self, now: Instant) {
        if now >= self.next_collect {
            self.next_collect = now + COLLECT_INTERVAL;
            // Only its owner can release a page whose blocks other threads have freed.
            mi_collect(false);
        }
        if now >= self.next_purge {
            self.next_purge = now + PURGE_INTERVAL;
            self.thread.unpark();
        }
    }
}
