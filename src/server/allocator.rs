//! mimalloc, tuned so that resident memory stays close to what is in use.

#![allow(unsafe_code, reason = "an allocator, and options that have no safe binding")]

use std::alloc::{GlobalAlloc, Layout};
use std::ffi::{c_int, c_long};

use libmimalloc_sys as mi;

/// `mi_option_purge_delay`, which libmimalloc-sys does not name.
const PURGE_DELAY: c_int = 15;
/// By default freed memory stays for a second, in which a flood frees hundreds of megabytes.
const PURGE_DELAY_MS: c_long = 10;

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

pub fn tune() {
    mi_option_set(PURGE_DELAY, PURGE_DELAY_MS);
    // Huge pages triple the size of a small process, and one fault can stall the executor for
    // milliseconds. A kernel without them refuses, and then there is nothing to choose.
    #[cfg(target_os = "linux")]
    let _ = rustix::thread::disable_transparent_huge_pages(true);
}

/// Called a few times a second: mimalloc purges only as it allocates, and an idle process does not.
pub fn purge() {
    mi_collect(false);
}
