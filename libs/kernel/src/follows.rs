//! Which items came soon after each event of one user.

/// Steps further apart than this say nothing about order.
const WINDOW: u32 = 5;
/// A step's further events are left out, since a step costs the square of its size.
const STEP_EVENTS: usize = 100;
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

/// A pair with a smaller sum of shares than this has a lower [`weight`] than the one given.
pub fn least_shares(weight: f64, events: u64) -> u64 {
    ((weight * f64::from(ONE) * (events as f64 + COUNT_PRIOR) * (1.0 - 1e-9)) as u64).max(1)
}

/// Buffers that serve one user after another.
#[derive(Default)]
pub struct Walker {
    columns: Vec<u32>,
    times: Vec<i64>,
    /// The items of the steps that were walked, each with its step and one over the root of that step's size.
    later: Vec<(u32, u32, f32)>,
    successors: Vec<Successor>,
}

impl Walker {
    /// Calls `visit` with the columns of each step, and with the successors that they share. The events are columns and
    /// times, newest first, and the columns below `items` are items.
    pub fn walk(
        &mut self,
        events: impl Iterator<Item = (u32, i64)>,
        items: u32,
        mut visit: impl FnMut(&[u32], &[Successor]),
    ) {
        let Self { columns, times, later, successors } = self;
        columns.clear();
        times.clear();
        later.clear();
        for (column, time) in events {
            columns.push(column);
            times.push(time);
        }
        let mut first = 0;
        let mut walked = 0;
        for (step, times) in (0u32..).zip(times.chunk_by(|a, b| a == b)) {
            let columns = &columns[walked..][..times.len().min(STEP_EVENTS)];
            walked += times.len();
            let scale = 1.0 / (columns.len() as f32).sqrt();
            first += later[first..].iter().take_while(|later| step - later.1 > WINDOW).count();
            let share =
                |&(item, at, other): &(u32, u32, f32)| [item, (ONE * scale * other / (step - at) as f32) as u32];
            successors.clear();
            successors.extend(later[first..].iter().map(share));
            visit(columns, successors);
            for &column in columns {
                // This avoids a branch, since the processor cannot predict whether a column is an item.
                later.push((column, step, scale));
                later.truncate(later.len() - usize::from(column >= items));
            }
        }
    }
}
