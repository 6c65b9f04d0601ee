//! The parts of the `blended` score that the fit and the queries must compute alike.

use foldhash::HashMap;
use std::hash::Hash;
use std::sync::LazyLock;

/// Older events count less. A decay says how much less, as a non-negative mix of these bases to the power of the steps
/// back.
pub const BASES: [f32; 4] = [0.0, 0.6, 0.9, 1.0];
/// What a pair without a weight of its own gets of the weight in the other direction.
const REVERSE_SHARE: f32 = 0.3;
/// Keeps an item with few users from a factor near 0 or infinity.
const POPULARITY_PRIOR: f64 = 5.0;

/// A list of the user's own items chooses among this many of the newest.
const OWN_ITEMS: usize = 500;

/// One number for each of [`BASES`].
pub type ByBase = [f32; 4];

fn powers(steps_back: u32) -> ByBase {
    static KNOWN: LazyLock<Vec<ByBase>> = LazyLock::new(|| {
        // Numbers too small to matter are slow to compute with.
        let at = |steps: i32| BASES.map(|base| base.powi(steps)).map(|power| if power < 1e-12 { 0.0 } else { power });
        (0..=1000).map(at).collect()
    });
    KNOWN[(steps_back as usize).min(KNOWN.len() - 1)]
}

#[inline]
pub fn dot(a: &ByBase, b: &ByBase) -> f32 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// A target in a history.
#[derive(Debug, Clone, PartialEq)]
pub struct HistoryTarget<T> {
    pub kind: usize,
    pub target: T,
    /// The powers at its newest step.
    pub newest: ByBase,
    /// Their sum over every step that holds it.
    pub every: ByBase,
}

/// Numbers the distinct times of events that come newest first, from `first` on.
pub fn number_steps<E>(events: impl Iterator<Item = (E, i64)>, first: u32) -> impl Iterator<Item = (E, u32)> {
    events.scan((None, first), |(previous, step), (event, time)| {
        *step += u32::from(previous.replace(time).is_some_and(|previous| previous != time));
        Some((event, *step))
    })
}

/// Gathers events of a kind, a target and its steps back, which come newest first. Each kind keeps its `caps` newest
/// distinct targets.
pub fn history_targets<T: Copy + Eq + Hash>(
    events: impl Iterator<Item = ((usize, T), u32)>,
    caps: &[usize],
) -> Vec<HistoryTarget<T>> {
    let mut found = Vec::<HistoryTarget<T>>::new();
    let mut room = caps.to_vec();
    let mut known: HashMap<(usize, T), (usize, u32)> =
        HashMap::with_capacity_and_hasher(events.size_hint().1.unwrap_or(0).min(512), Default::default());
    for ((kind, target), step) in events {
        match known.get_mut(&(kind, target)) {
            Some((at, latest)) if *latest != step => {
                *latest = step;
                found[*at].every.iter_mut().zip(powers(step)).for_each(|(sum, power)| *sum += power);
            }
            None if room[kind] > 0 => {
                room[kind] -= 1;
                known.insert((kind, target), (found.len(), step));
                let newest = powers(step);
                found.push(HistoryTarget { kind, target, newest, every: newest });
            }
            _ => {}
        }
    }
    found
}

/// Like [`history_targets`], for a list of the user's own items. That needs far more of them, so primary targets past
/// their cap are kept too. They count only for themselves, which their empty `newest` says.
pub fn history_targets_of_own_items<T: Copy + Eq + Hash>(
    events: impl Iterator<Item = ((usize, T), u32)>,
    caps: &[usize],
) -> Vec<HistoryTarget<T>> {
    let mut found = history_targets(events, &[&[caps[0].max(OWN_ITEMS)], &caps[1..]].concat());
    found.iter_mut().filter(|past| past.kind == 0).skip(caps[0]).for_each(|past| past.newest = [0.0; 4]);
    found
}

/// The weights from a target to those of its own correlators that do not have it as theirs.
/// `holders` are the items that do, ascending, and `users` is by item.
pub fn reversed(
    target: u32,
    correlators: impl Iterator<Item = (u32, f32)>,
    holders: &[u32],
    users: &[u32],
) -> impl Iterator<Item = (u32, f32)> {
    let of_target = users[target as usize].max(1) as f32;
    let lone = correlators.filter(move |(item, _)| holders.binary_search(item).is_err());
    let weighed =
        lone.map(move |(item, weight)| (item, REVERSE_SHARE * weight * users[item as usize] as f32 / of_target));
    weighed.filter(|(_, weight)| *weight >= f32::MIN_POSITIVE)
}

/// Adds a list's weights to the items' sums, and passes over items that have no place there. `scored` starts with the
/// `count` items whose sum is not 0, and has room for one more than all. Returns the new count.
pub fn add_list(
    sums: &mut [f32],
    scored: &mut [u32],
    mut count: usize,
    times: f32,
    items: &[u32],
    weights: &[f32],
) -> usize {
    for (&item, weight) in items.iter().zip(weights) {
        let Some(sum) = sums.get_mut(item as usize) else { continue };
        // This avoids a branch, since the processor cannot predict whether an item is new.
        scored[count] = item;
        count += usize::from(sum.to_bits() == 0);
        *sum += (times * weight).max(f32::MIN_POSITIVE);
    }
    count
}

pub fn popularity(users: u32) -> f64 {
    f64::from(users) + POPULARITY_PRIOR
}

/// An item's recent events over those that its usual rate would give. `share` of all items' events are recent.
pub fn trend(recent: u64, events: u64, share: f64) -> f64 {
    (recent as f64 + 1.0) / (share * events as f64 + 1.0)
}

/// How often an item's buyers buy it again, relative to the `usual` number of times. With few buyers it is near 1.
pub fn repeat_rate(events: u64, users: u32, usual: f64) -> f64 {
    let own = (events.saturating_sub(users.into()) as f64 + 10.0 * usual) / (f64::from(users) + 10.0);
    (own + 0.05) / (usual + 0.05)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_target_counts_once_in_each_step_and_the_cap_keeps_the_newest() {
        let events = [("a", 9), ("a", 9), ("b", 9), ("c", 5), ("a", 2)].map(|(target, time)| ((0, target), time));
        let found = history_targets(number_steps(events.into_iter(), 0), &[2]);
        assert_eq!(found.iter().map(|past| past.target).collect::<Vec<_>>(), ["a", "b"]);
        assert_eq!(found[0].newest, [1.0; 4]);
        assert!(found[0].every.iter().zip([1.0, 1.36, 1.81, 2.0]).all(|(got, expected)| (got - expected).abs() < 1e-6));
    }
}
