//! Estimates the memory that distinct things would take, without holding them.
//!
//! A job that runs out of room goes on measuring, so that its error can name a limit that is enough for all the data.

use foldhash::HashMap;
use serde_json::Value;
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// This many things give an error of about 1.5%. Fewer things than this are counted exactly.
const SAMPLE: usize = 4096;
/// The allocator rounds sizes up, and has bookkeeping of its own.
const BYTES_PER_ALLOCATION: u64 = 16;

/// A priority sample (Duffield, Lund and Thorup, 2007). The estimate does not depend on the order of the things.
#[derive(Default)]
pub struct Gauge {
    /// The size of each kept thing, looked up by its hash.
    kept: HashMap<u64, u64>,
    /// The highest priority that was left out.
    threshold: f64,
}

fn priority(hash: u64, bytes: u64) -> f64 {
    bytes as f64 * 2f64.powi(64) / (hash as f64 + 1.0)
}

impl Gauge {
    /// Counts the thing that these names stand for. One that comes several times counts once, with its largest size.
    pub fn add(&mut self, names: &[&str], bytes: u64) {
        let hash = names.iter().fold(0, |seed, name| xxh3_64_with_seed(name.as_bytes(), seed));
        if priority(hash, bytes) > self.threshold {
            let known = self.kept.entry(hash).or_default();
            *known = bytes.max(*known);
            if self.kept.len() > 2 * SAMPLE {
                self.thin();
            }
        }
    }

    fn thin(&mut self) {
        if self.kept.len() > SAMPLE {
            let mut priorities = Vec::from_iter(self.kept.iter().map(|(&hash, &bytes)| priority(hash, bytes)));
            self.threshold = *priorities.select_nth_unstable_by(SAMPLE, |a, b| b.total_cmp(a)).1;
            self.kept.retain(|&hash, &mut bytes| priority(hash, bytes) > self.threshold);
        }
    }

    /// It takes some microseconds, so ask once for a batch of things.
    pub fn bytes(&mut self) -> u64 {
        self.thin();
        self.kept.values().map(|&bytes| bytes.max(self.threshold as u64)).sum()
    }
}

/// The memory that a parsed value takes.
pub fn bytes_of(value: &Value) -> u64 {
    let owned = match value {
        Value::String(text) => BYTES_PER_ALLOCATION + text.len() as u64,
        Value::Array(values) => BYTES_PER_ALLOCATION + values.iter().map(bytes_of).sum::<u64>(),
        Value::Object(values) => values.iter().map(|(name, value)| 100 + name.len() as u64 + 2 * bytes_of(value)).sum(),
        _ => 0,
    };
    size_of::<Value>() as u64 + owned
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_few_huge_things_among_many_small_ones_are_counted_once_in_any_order() {
        let bytes = |thing: u64| if thing.is_multiple_of(20_000) { 3_000_000 } else { 100 };
        let estimate = |things: &mut dyn Iterator<Item = u64>| {
            let mut gauge = Gauge::default();
            things.for_each(|thing| gauge.add(&[&thing.to_string()], bytes(thing)));
            gauge.bytes()
        };
        let found = estimate(&mut (0..200_000));
        let exact = (0..200_000).map(bytes).sum::<u64>();
        assert!(found.abs_diff(exact) < exact / 30, "{found} {exact}");
        assert_eq!(estimate(&mut (0..200_000).rev().chain(0..200_000)), found);
    }
}
