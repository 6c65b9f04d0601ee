//! Bounds the memory of a library that trusts the counts in a file, and cannot be told to stop.
//!
//! The library runs on a thread of its own. An allocation cannot fail without ending the program, so a thread that
//! asks for too much is put to sleep for good, and its caller goes on to report the error.

use std::alloc::{GlobalAlloc, Layout};
use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

const LOOK_AGAIN: Duration = Duration::from_millis(10);

thread_local! {
    /// The bytes that this thread may still take, and the flag that it raises when they run out.
    static ALLOWANCE: Cell<Option<(isize, *const AtomicBool)>> = const { Cell::new(None) };
}

#[inline]
fn spend(bytes: isize) {
    let Some((left, has_run_out)) = ALLOWANCE.get() else { return };
    if bytes > left {
        // SAFETY: the thread holds the flag for as long as its allowance is set.
        unsafe { &*has_run_out }.store(true, Ordering::Relaxed);
        loop {
            std::thread::sleep(Duration::from_secs(3600));
        }
    }
    ALLOWANCE.set(Some((left.saturating_sub(bytes), has_run_out)));
}

/// The allocator that a program needs for allowances to hold.
pub struct Metered<A>(pub A);

// SAFETY: every call is passed on unchanged, and `spend` does not allocate.
unsafe impl<A: GlobalAlloc> GlobalAlloc for Metered<A> {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        spend(layout.size() as isize);
        unsafe { self.0.alloc(layout) }
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        spend(layout.size() as isize);
        unsafe { self.0.alloc_zeroed(layout) }
    }

    #[inline]
    unsafe fn dealloc(&self, memory: *mut u8, layout: Layout) {
        spend(-(layout.size() as isize));
        unsafe { self.0.dealloc(memory, layout) }
    }

    #[inline]
    unsafe fn realloc(&self, memory: *mut u8, layout: Layout, new_size: usize) -> *mut u8 {
        // While the bytes are copied, both places are in use.
        spend(new_size as isize);
        spend(-(layout.size() as isize));
        unsafe { self.0.realloc(memory, layout, new_size) }
    }
}

/// Returns `None` if the work needs more than `bytes`. It must take no lock that others need, and must not panic.
pub(crate) fn within<T: Send + 'static>(
    bytes: u64,
    work: impl FnOnce() -> T + Send + 'static,
) -> std::io::Result<Option<T>> {
    let (send, result) = mpsc::channel();
    let has_run_out = Arc::new(AtomicBool::new(false));
    let flag = has_run_out.clone();
    std::thread::Builder::new().stack_size(8 << 20).spawn(move || {
        ALLOWANCE.set(Some((isize::try_from(bytes).unwrap_or(isize::MAX), Arc::as_ptr(&flag))));
        let done = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
        ALLOWANCE.set(None);
        done.map(|done| drop(send.send(done)))
    })?;
    loop {
        match result.recv_timeout(LOOK_AGAIN) {
            Ok(done) => return Ok(Some(done)),
            Err(RecvTimeoutError::Timeout) if !has_run_out.load(Ordering::Relaxed) => {}
            Err(_) => return Ok(None),
        }
    }
}
