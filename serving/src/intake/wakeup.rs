//! Wakes a background thread before its time.

use parking_lot::{Condvar, Mutex};
use std::time::Duration;

#[derive(Default)]
pub struct Wakeup {
    is_raised: Mutex<bool>,
    raised: Condvar,
}

impl Wakeup {
    pub fn raise(&self) {
        *self.is_raised.lock() = true;
        self.raised.notify_all();
    }

    /// Returns whether it was raised, now or since the last wait.
    pub fn wait(&self, at_most: Duration) -> bool {
        let mut is_raised = self.is_raised.lock();
        self.raised.wait_while_for(&mut is_raised, |is_raised| !*is_raised, at_most);
        std::mem::take(&mut *is_raised)
    }
}
