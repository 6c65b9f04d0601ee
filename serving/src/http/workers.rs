//! Threads for requests that are too heavy for the ones that serve all connections.

use anyhow::{Result, anyhow, ensure};
use crossrec_base::effort;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;
use tokio::sync::Semaphore;

pub struct Workers {
    /// What the requests are, for a refusal.
    name: &'static str,
    running: Arc<Semaphore>,
    waiting: Semaphore,
    most_waiting: usize,
    time_limit: Duration,
}

#[derive(Debug, thiserror::Error)]
#[error("the limit of {most_waiting} {name} are waiting already; try again later")]
pub struct Overloaded {
    most_waiting: usize,
    name: &'static str,
}

/// A request's future is dropped when its client hangs up.
struct AbandonOnDrop(Arc<AtomicBool>);

impl Drop for AbandonOnDrop {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

impl Workers {
    pub fn new(name: &'static str, threads: usize, most_waiting: usize, time_limit: Duration) -> Self {
        let running = Arc::new(Semaphore::new(threads));
        Self { name, running, waiting: Semaphore::new(most_waiting), most_waiting, time_limit }
    }

    /// The work stops at its next [`effort::check`] once the client has gone, and keeps its place until then.
    pub async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
        let in_queue = self.waiting.try_acquire();
        ensure!(in_queue.is_ok(), Overloaded { most_waiting: self.most_waiting, name: self.name });
        let place = self.running.clone().acquire_owned().await?;
        drop(in_queue);
        let abandon = AbandonOnDrop(Arc::default());
        let is_abandoned = abandon.0.clone();
        let time_limit = self.time_limit;
        let done = tokio::task::spawn_blocking(move || {
            let _place = place;
            effort::within(time_limit, Some(is_abandoned), work)
        });
        done.await.map_err(|_| anyhow!("internal error; see the server's log"))?
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::sync::mpsc;

    #[tokio::test]
    async fn abandoned_work_is_told_to_stop_and_keeps_its_place_until_it_has() {
        let workers = Workers::new("scans", 1, 1, Duration::MAX);
        let (go_on, told) = mpsc::channel();
        let (report, reported) = mpsc::channel();
        let mut first = Box::pin(workers.run(move || Ok(report.send(told.recv().map(|()| effort::check().is_err()))?)));
        assert!(futures::poll!(&mut first).is_pending());
        drop(first);
        let mut second = Box::pin(workers.run(|| Ok(2)));
        assert!(futures::poll!(&mut second).is_pending() && workers.running.available_permits() == 0);
        assert!(workers.run(|| Ok(3)).await.unwrap_err().to_string().contains("limit of 1 scans"));
        go_on.send(()).unwrap();
        assert_eq!((second.await.unwrap(), reported.recv().unwrap()), (2, Ok(true)));
    }
}
