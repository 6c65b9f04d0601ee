//! The numbers that the net sees. To add one, add a line to [`COMPUTED`] or to the list in `statistics.rs`.
//!
//! There are no low-rank factors among them, since even 128 of those gain under 1%.

use super::numbers::ln;
use super::statistics::StatisticColumn;
use super::{CANDIDATES, Evidence, PerCandidate};
use crate::blend::HistoryTarget;

/// These features only restate the blend's score, which an answer explains already, so they have no name.
const BLEND: Option<&str> = None;
const HISTORY: Option<&str> = Some("the user's history as a whole");

/// A feature's key in a stored net, the name that a merchandiser reads, and its values. A stored net depends on the
/// meaning of its keys, so a changed feature needs a new one.
type Computed = (&'static str, Option<&'static str>, fn(&Evidence) -> PerCandidate);

const COMPUTED: &[Computed] = &[
    ("blend", BLEND, |known| logs(&known.blend, 1e-4)),
    ("share of the best", BLEND, |known| logs(&known.blend.map(|score| score / known.blend[0].max(1e-20)), 1e-4)),
    ("rank", BLEND, |_| logs(&std::array::from_fn(|place| place as f32), 1.0)),
    ("leads", Some("how many of the user's events point to it"), |known| logs(&known.lists, 1.0)),
    ("strongest lead", Some("how many of the user's events point to it"), |known| known.strongest_share),
    ("newest step", Some("the user's very latest events"), |known| known.newest_share),
    ("second hop", Some("how well its related items suit the user"), |known| logs(&known.second_hop, 0.01)),
    ("mean second hop", Some("how well its related items suit the user"), |known| logs(&known.mean_second_hop, 0.01)),
    ("tag affinity", Some("words and tags that the user favours"), |known| known.tag_affinity),
    ("steps since touched", Some("how lately the user had it"), |known| known.recency.map(log_steps)),
    ("touched", Some("how often the user had it"), |known| known.times_touched.map(|times| times.min(1.0))),
    ("times touched", Some("how often the user had it"), |known| logs(&known.times_touched, 1.0)),
    ("popularity gap", Some("popularity, beside the user's other items"), |known| {
        known.statistics[0].map(|popularity| (popularity - known.taste).abs())
    }),
    ("user's popularity", HISTORY, |known| [known.taste; CANDIDATES]),
    ("user's targets", HISTORY, |known| log_sum(known, |_| 1.0)),
    ("user's primary targets", HISTORY, |known| log_sum(known, |target| f32::from(target.kind == 0))),
    ("user's last step", HISTORY, |known| log_sum(known, |target| target.newest[0])),
    ("user's repeats", HISTORY, |known| log_sum(known, |target| target.every[3] - 1.0)),
    ("user's steps", HISTORY, |known| [log_steps(known.history.last().map_or(1.0, |last| last.every[2])); CANDIDATES]),
    ("user's reach", HISTORY, |known| [ln(1.0 + known.scores.len() as f32); CANDIDATES]),
];

fn logs(row: &PerCandidate, prior: f32) -> PerCandidate {
    std::array::from_fn(|place| ln(row[place] + prior))
}

/// Turns 0.9 to the power of some steps into the logarithm of those steps.
#[inline(always)]
fn log_steps(recency: f32) -> f32 {
    ln(1.0 + ln(recency.min(1.0) + 1e-9) / ln(0.9))
}

fn log_sum(known: &Evidence, value: fn(&HistoryTarget<u32>) -> f32) -> PerCandidate {
    [ln(1.0 + known.history.iter().map(value).sum::<f32>()); CANDIDATES]
}

/// One of the blend's decays.
pub struct DecayName<'a> {
    pub indicator: &'a str,
    pub channel: &'a str,
    /// What a merchandiser reads.
    pub name: String,
    /// What a typical weight of the channel counts for at the newest step.
    pub typical: f32,
}

#[derive(Clone, Copy)]
enum FeatureSource {
    Computed(fn(&Evidence) -> PerCandidate),
    /// A decay's number, and its typical part of a score.
    Decay(usize, f32),
    Statistic(usize),
}

#[derive(Clone)]
pub(super) struct Feature {
    pub key: String,
    name: Option<String>,
    source: FeatureSource,
}

/// The features of one blend. The blend's own score comes first.
pub struct Features(pub(super) Vec<Feature>);

impl Features {
    pub fn all<'a>(decays: impl Iterator<Item = DecayName<'a>>, statistics: &[StatisticColumn]) -> Self {
        let computed =
            |&(key, name, value): &Computed| (key.to_owned(), name.map(str::to_owned), FeatureSource::Computed(value));
        let of_decay = |(at, DecayName { indicator, channel, name, typical })| {
            (format!("{channel} of {indicator}"), Some(name), FeatureSource::Decay(at, f32::max(typical, 1e-12)))
        };
        let of_column = |(at, column): (usize, &StatisticColumn)| {
            (column.key.clone(), Some(column.name.clone()), FeatureSource::Statistic(at))
        };
        let all = COMPUTED.iter().map(computed).chain(decays.enumerate().map(of_decay));
        let all = all.chain(statistics.iter().enumerate().map(of_column));
        Self(all.map(|(key, name, source)| Feature { key, name, source }).collect())
    }

    /// Leaves out what only tells of the last few days. People try new items on short offers, which a held-out step
    /// shares with the very latest sales, but which have ended while the model still serves.
    pub fn for_new_items(mut self) -> Self {
        self.0.retain(|feature| !["short_trend", "idle"].contains(&feature.key.as_str()));
        self
    }

    /// Keeps those that a net takes, in its order. It fails with the key of one that is missing.
    pub fn of_net(&self, net: &super::Net) -> Result<Self, String> {
        let find = |key: &str| self.0.iter().find(|feature| feature.key == key).cloned().ok_or_else(|| key.to_owned());
        net.inputs.iter().map(|input| find(&input.key)).collect::<Result<_, _>>().map(Self)
    }

    /// Gives a row for each feature.
    pub fn values(&self, known: &Evidence) -> Vec<PerCandidate> {
        let value = |feature: &Feature| match feature.source {
            FeatureSource::Computed(value) => value(known),
            FeatureSource::Decay(at, typical) => logs(&known.by_decay[at].map(|part| part * (3.3 / typical)), 1.0),
            FeatureSource::Statistic(at) => known.statistics[at],
        };
        self.0.iter().map(value).collect()
    }

    /// Adds up the amounts of features that share a name, and leaves out the blend's score. The largest come first.
    pub fn by_name(&self, amounts: &[f32]) -> Vec<(&str, f32)> {
        let mut named: Vec<(&str, f32)> = Vec::new();
        for (feature, amount) in self.0.iter().zip(amounts) {
            let Some(name) = &feature.name else { continue };
            match named.iter_mut().find(|(known, _)| known == name) {
                Some((_, sum)) => *sum += amount,
                None => named.push((name, *amount)),
            }
        }
        named.sort_by(|a, b| b.1.abs().total_cmp(&a.1.abs()));
        named
    }
}
