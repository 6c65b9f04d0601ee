//! Keeps one account, such as a robot or a monitor, from making an item a bestseller or a companion by repeating itself.

use foldhash::HashMap;

/// This many of one user's events on an item count. The SQL of the signals has the same number.
pub const COUNTED_REPEATS: usize = 3;

/// Counts one user's events on each item. It serves one user after another.
#[derive(Default)]
pub struct RepeatLimit(HashMap<u32, usize>);

impl RepeatLimit {
    pub fn start_user(&mut self) {
        self.0.clear();
    }

    /// Notes an event, and says whether it still counts.
    #[inline]
    pub fn admits(&mut self, item: u32) -> bool {
        let events = self.0.entry(item).or_default();
        *events += 1;
        *events <= COUNTED_REPEATS
    }
}
