//! Progress on standard error, and the time that each stage took.

use anyhow::Result;
use crossrec_base::terminal::inform;
use crossrec_schemas::model::StageTime;
use indicatif::{ProgressBar, ProgressStyle};
use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

#[derive(Default)]
pub struct Progress {
    quiet: bool,
    bar: RefCell<Option<ProgressBar>>,
    bytes: Cell<u64>,
    stages: RefCell<Vec<StageTime>>,
}

impl Progress {
    /// Keeps the times, and shows nothing but notices.
    pub fn quiet() -> Self {
        Self { quiet: true, ..Self::default() }
    }

    pub fn stage<T>(&self, name: &str, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let started = Instant::now();
        if !self.quiet {
            let style = ProgressStyle::with_template("{spinner} {msg:12} {bar:30} {elapsed}")?;
            let bar = ProgressBar::no_length().with_style(style).with_message(name.to_owned());
            if bar.is_hidden() {
                inform(&format!("{name} ..."))
            } else {
                bar.enable_steady_tick(Duration::from_millis(120))
            }
            self.bar.replace(Some(bar));
        }
        let result = work();
        self.bar.take().inspect(ProgressBar::finish_and_clear);
        let seconds = started.elapsed().as_millis() as f64 / 1e3;
        self.stages.borrow_mut().push(StageTime { name: name.to_owned(), seconds, bytes: self.bytes.take() });
        result
    }

    pub fn advance(&self, done: usize, total: usize) {
        if let Some(bar) = &*self.bar.borrow() {
            bar.set_length(total as u64);
            bar.set_position(done as u64);
        }
    }

    pub fn wrote(&self, bytes: u64) {
        self.bytes.set(self.bytes.get() + bytes);
    }

    pub fn notice(&self, text: &str) {
        match &*self.bar.borrow() {
            Some(bar) => bar.suspend(|| inform(text)),
            None => inform(text),
        }
    }

    /// The stages since the last call.
    pub fn take_stages(&self) -> Vec<StageTime> {
        self.stages.take()
    }
}
