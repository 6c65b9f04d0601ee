//! Which items came soon after each event of one user.

/// Steps further apart than this say nothing about order.
const WINDOW: usize = 5;
/// A step's further events are left out, since a step costs the square of its size.
const STEP_EVENTS: usize = 100;
/// The most events that are read for one user.
const NEWEST_EVENTS: usize = 2000;
/// Shares are integers, so that the order of summing cannot change a weight.
const ONE: f32 = (1 << 24) as f32;
/// Keeps a rare target's few successors from looking certain.
const COUNT_PRIOR: f64 = 20.0;

/// An item, and its share of one event.
pub type Successor = [u32; 2];

/// The weight of a pair, from the sum of its shares and the target's events.
pub fn weight(shares: u64, events: u64) -> f64 {
    shares as f64 / f64::from(ONE) / (events as f64 + COUNT_PRIOR)
}

/// Buffers that serve one user after another.
#[derive(Default)]
pub struct Walker {
    events: Vec<(u32, i64)>,
    /// The items of the steps that were walked, each with its step and one over the root of that step's size.
    later: Vec<(u32, usize, f32)>,
    successors: Vec<Successor>,
}

impl Walker {
    /// Calls `visit` with each event's column and its successors. The events are columns and times, newest first,
    /// and the columns below `items` are items.
    pub fn walk(
        &mut self,
        events: impl Iterator<Item = (u32, i64)>,
        items: u32,
        mut visit: impl FnMut(u32, &[Successor]),
    ) {
        self.events.clear();
        self.events.extend(events.take(NEWEST_EVENTS));
        self.later.clear();
        let mut first = 0;
        for (step, events) in self.events.chunk_by(|a, b| a.1 == b.1).enumerate() {
            let events = &events[..events.len().min(STEP_EVENTS)];
            let scale = 1.0 / (events.len() as f32).sqrt();
            first += self.later[first..].iter().take_while(|later| step - later.1 > WINDOW).count();
            let share =
                |&(item, at, other): &(u32, usize, f32)| [item, (ONE * scale * other / (step - at) as f32) as u32];
            self.successors.clear();
            self.successors.extend(self.later[first..].iter().map(share));
            for &(column, _) in events {
                visit(column, &self.successors);
                self.later.extend((column < items).then_some((column, step, scale)));
            }
        }
    }
}
