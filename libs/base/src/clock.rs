//! The time of day, kept steady while the system's clock jumps.
//!
//! Events count in the order of their arrival, so one stamped by a clock that is an hour ahead would outrank every
//! change of the next hour. This clock therefore goes on at its own pace after a jump, and follows the system's only
//! once the jump has lasted and the event store does not contradict it.

use std::sync::{LazyLock, Mutex, PoisonError};
use std::time::Instant;

const SECOND: i64 = 1_000_000_000;
/// A smaller step of the system's clock is an ordinary correction.
const SMALL_STEP: i64 = SECOND;
const PATIENCE: i64 = 60 * SECOND;
/// A store tells the time in whole seconds, and its answer may have been on its way for a while.
const STORES_MARGIN: i64 = 60 * SECOND;

/// What the system's two clocks say, in nanoseconds.
#[derive(Clone, Copy)]
struct ClockReadings {
    /// This one never jumps, and counts from the start of the process.
    elapsed: i64,
    system: i64,
}

#[derive(Default)]
struct Clock {
    /// The time of day less [`ClockReadings::elapsed`].
    offset: Option<i64>,
    /// Since when the system's clock has disagreed, as an elapsed time.
    doubted_since: Option<i64>,
    has_heard_store: bool,
    next_arrival: i64,
}

impl Clock {
    fn set(&mut self, time: i64, now: ClockReadings) {
        self.offset = Some(time - now.elapsed);
        self.doubted_since = None;
        self.next_arrival = 0;
    }

    fn read(&mut self, now: ClockReadings) -> i64 {
        let steady = self.offset.map_or(now.system, |offset| offset + now.elapsed);
        if (now.system - steady).abs() <= SMALL_STEP {
            self.offset = Some(now.system - now.elapsed);
            self.doubted_since = None;
        } else if now.elapsed - *self.doubted_since.get_or_insert(now.elapsed) > PATIENCE {
            self.set(now.system, now);
        } else {
            return steady;
        }
        now.system
    }

    /// Returns whether the store's time was taken.
    fn hear_store(&mut self, told: i64, now: ClockReadings) -> bool {
        let is_first = !std::mem::replace(&mut self.has_heard_store, true);
        if (told - now.system).abs() > STORES_MARGIN {
            self.doubted_since = None;
        }
        // At the start, a process has nothing else to tell a wrong clock by.
        let is_wrong = is_first && (told - self.read(now)).abs() > STORES_MARGIN;
        if is_wrong {
            self.set(told, now);
        }
        is_wrong
    }

    fn reserve_arrivals(&mut self, count: i64, now: ClockReadings) -> i64 {
        let first = self.read(now).max(self.next_arrival);
        self.next_arrival = first + count;
        first
    }
}

fn with_clock<T>(work: impl FnOnce(&mut Clock, ClockReadings) -> T) -> T {
    static CLOCK: LazyLock<(Instant, Mutex<Clock>)> = LazyLock::new(|| (Instant::now(), Mutex::default()));
    let mut clock = CLOCK.1.lock().unwrap_or_else(PoisonError::into_inner);
    let system = chrono::Utc::now().timestamp_nanos_opt().unwrap_or(0);
    work(&mut clock, ClockReadings { elapsed: CLOCK.0.elapsed().as_nanos() as i64, system })
}

/// Nanoseconds since 1970.
pub fn read() -> i64 {
    with_clock(Clock::read)
}

pub fn reserve_arrivals(count: usize) -> i64 {
    with_clock(|clock, now| clock.reserve_arrivals(count as i64, now))
}

/// Whether it is worth asking the store for the time.
pub fn needs_store() -> bool {
    with_clock(|clock, now| !clock.has_heard_store || clock.read(now) != now.system)
}

/// Takes note of the store's time, in nanoseconds since 1970.
pub fn hear_store(told: i64) {
    if with_clock(|clock, now| clock.hear_store(told, now)) {
        let told = chrono::DateTime::from_timestamp_nanos(told).to_rfc3339_opts(chrono::SecondsFormat::Millis, true);
        crate::terminal::warn([format!(
            "this machine's clock differs from the store's, which says {told} and is used instead; correct whichever is wrong"
        )]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOON: i64 = 1_800_000_000 * SECOND;
    const HOUR: i64 = 3600 * SECOND;

    fn at(seconds: i64, error: i64) -> ClockReadings {
        ClockReadings { elapsed: seconds * SECOND, system: NOON + seconds * SECOND + error }
    }

    #[test]
    fn a_passing_jump_leaves_no_trace_and_a_lasting_one_is_followed() {
        for jump in [HOUR, -HOUR] {
            let mut clock = Clock::default();
            let arrivals = [at(0, 0), at(1, jump), at(2, 0), at(3, jump), at(63, jump), at(64, jump)]
                .map(|now| clock.reserve_arrivals(1, now) - NOON - now.elapsed);
            assert_eq!(arrivals, [0, 0, 0, 0, 0, jump]);
        }
    }

    #[test]
    fn the_store_corrects_a_wrong_start_and_keeps_a_wrong_clock_out() {
        let mut clock = Clock::default();
        clock.reserve_arrivals(1, at(0, HOUR));
        for seconds in (0..300).step_by(10) {
            assert_eq!(clock.hear_store(NOON + seconds * SECOND, at(seconds, HOUR)), seconds == 0);
            assert_eq!(clock.reserve_arrivals(1, at(seconds, HOUR)), NOON + seconds * SECOND);
        }
    }
}
