//! Runs jobs side by side, and gives their results in the order of the jobs.

use anyhow::Result;
use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::mpsc::{Receiver, sync_channel};

pub type Job<T> = Box<dyn FnOnce() -> Result<T> + Send>;

/// Only a few jobs are under way at a time, which bounds the memory.
pub struct JobQueue<T>(VecDeque<Receiver<std::thread::Result<Result<T>>>>);

impl<T: Send + 'static> JobQueue<T> {
    pub fn new() -> Self {
        Self(VecDeque::new())
    }

    pub fn is_full(&self) -> bool {
        self.0.len() > rayon::current_num_threads()
    }

    pub fn start(&mut self, job: impl FnOnce() -> Result<T> + Send + 'static) {
        let (send, result) = sync_channel(1);
        rayon::spawn_fifo(move || drop(send.send(catch_unwind(AssertUnwindSafe(job)))));
        self.0.push_back(result);
    }

    /// Waits for the oldest job.
    pub fn finish_one(&mut self) -> Option<Result<T>> {
        let outcome = self.0.pop_front()?.recv().ok()?;
        Some(outcome.unwrap_or_else(|panic| resume_unwind(panic)))
    }
}

pub fn in_order<T: Send + 'static>(jobs: impl Iterator<Item = Result<Job<T>>>) -> impl Iterator<Item = Result<T>> {
    let mut jobs = jobs.fuse();
    let mut queue = JobQueue::new();
    std::iter::from_fn(move || {
        while !queue.is_full()
            && let Some(job) = jobs.next()
        {
            queue.start(move || job?());
        }
        queue.finish_one()
    })
}
