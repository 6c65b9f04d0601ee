//! A bound on the work that this thread does for one request.
//!
//! Long loops call [`check`], which fails once the time is up or the client has gone. Outside [`within`] it never fails.

use anyhow::Result;
use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

/// Often enough to stop within a millisecond, and seldom enough for the clock to cost nothing.
const STEPS_PER_CHECK: usize = 256;

#[derive(Debug, thiserror::Error)]
#[error("the request took more than the limit of {0:?} of work; ask for less at a time")]
pub struct Exhausted(pub Duration);

struct Bound {
    started: Instant,
    limit: Duration,
    is_abandoned: Option<Arc<AtomicBool>>,
}

thread_local!(static BOUND: RefCell<Option<Bound>> = const { RefCell::new(None) });

pub fn within<T>(limit: Duration, is_abandoned: Option<Arc<AtomicBool>>, work: impl FnOnce() -> T) -> T {
    struct Restore(Option<Bound>);
    impl Drop for Restore {
        fn drop(&mut self) {
            BOUND.set(self.0.take());
        }
    }
    let _outer = Restore(BOUND.replace(Some(Bound { started: Instant::now(), limit, is_abandoned })));
    work()
}

pub fn check() -> Result<()> {
    BOUND.with_borrow(|bound| {
        let Some(bound) = bound else { return Ok(()) };
        let is_abandoned = bound.is_abandoned.as_ref().is_some_and(|flag| flag.load(Ordering::Relaxed));
        if is_abandoned || bound.started.elapsed() > bound.limit { Err(Exhausted(bound.limit).into()) } else { Ok(()) }
    })
}

/// Fails at once if the bound is shorter than this. It goes before long work that cannot be interrupted.
pub fn require(time: Duration) -> Result<()> {
    BOUND.with_borrow(|bound| {
        bound.as_ref().filter(|bound| bound.limit < time).map_or(Ok(()), |bound| Err(Exhausted(bound.limit).into()))
    })
}

/// [`check`] for a loop of small steps.
#[inline]
pub fn check_step(step: usize) -> Result<()> {
    if step % STEPS_PER_CHECK == STEPS_PER_CHECK - 1 { check() } else { Ok(()) }
}

pub fn is_exhausted(error: &anyhow::Error) -> bool {
    error.chain().any(|cause| cause.is::<Exhausted>())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn work_stops_when_it_is_abandoned_and_only_within_its_bound() {
        let flag = Arc::new(AtomicBool::new(false));
        within(Duration::MAX, Some(flag.clone()), || {
            assert!(check().is_ok());
            flag.store(true, Ordering::Relaxed);
            assert!(is_exhausted(&check().unwrap_err()));
        });
        assert!(check().is_ok());
    }
}
