//! The allocator, set up so that a small `--memory-limit` holds for the whole process.

use crossrec_ingest::read::allowance::Metered;
use libmimalloc_sys::{mi_option_set, mi_option_t};

#[global_allocator]
static ALLOCATOR: Metered<mimalloc::MiMalloc> = Metered(mimalloc::MiMalloc);

/// `mi_option_purge_delay` in mimalloc.h, which the bindings do not name.
const PURGE_DELAY: mi_option_t = 15;
/// Freed memory is kept for the next stages, since getting fresh memory can take longer than the work in it.
const KEEP_MILLIS: std::ffi::c_long = 10_000;

/// Must be called before any thread starts. Without memory to spare, keeping any could add up two stages' peaks.
pub fn set_up(has_spare_memory: bool) {
    let delay = if has_spare_memory { KEEP_MILLIS } else { 0 };
    // SAFETY: no other thread reads the allocator's options yet.
    unsafe { mi_option_set(PURGE_DELAY, delay) };
}
