//! The allocator, set up so that what loading a model frees goes back to the system.

use libmimalloc_sys::{mi_collect, mi_option_set_default, mi_option_t};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// `mi_option_purge_delay` in mimalloc.h, which the bindings do not name.
const PURGE_DELAY: mi_option_t = 15;
/// The usual second is long enough for a burst of events and a model swap to add up their peaks. With a
/// much shorter time, queries would have to fetch their memory afresh.
const PURGE_AFTER_MILLIS: libc::c_long = 100;

/// Must be called before any thread starts.
pub fn give_back_promptly() {
    // SAFETY: no other thread reads the allocator's options yet.
    unsafe { mi_option_set_default(PURGE_DELAY, PURGE_AFTER_MILLIS) };
    // A huge page stays whole while any of it is used.
    #[cfg(target_os = "linux")]
    // SAFETY: this option takes only numbers, and a refusal changes nothing.
    unsafe {
        libc::prctl(libc::PR_SET_THP_DISABLE, 1_usize, 0_usize, 0_usize, 0_usize);
    }
}

/// The allocator gives memory back only when it is next used, which an idle server may not do for long.
pub fn give_back_now() {
    // SAFETY: this may be called on any thread at any time.
    unsafe { mi_collect(true) };
}
