//! Why training leaves events out, and how many.

use crossrec_schemas::model::EventCount;
use serde::{Deserialize, Serialize};

/// `encode.sql` names most of these.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum SkipReason {
    Deleted,
    /// This holds the reader's words on which value, in which file.
    Unreadable(String),
    NoEventName,
    NotInConfig,
    NoUser,
    NoTarget,
    OutsideWindow,
    NoRating,
    IdTooLong,
}

impl SkipReason {
    /// Whether the event itself is faulty. Otherwise it was left out on purpose.
    pub fn is_fault(&self) -> bool {
        !matches!(self, Self::Deleted | Self::NotInConfig | Self::OutsideWindow)
    }

    /// For a fault, these words complete "skipped for having".
    pub fn words(&self) -> &str {
        match self {
            Self::Deleted => "deleted",
            Self::Unreadable(words) => words,
            Self::NoEventName => "no event name",
            Self::NotInConfig => "not named in the config",
            Self::NoUser => "no user",
            Self::NoTarget => "no target",
            Self::OutsideWindow => "outside eventWindow",
            Self::NoRating => "no rating",
            Self::IdTooLong => "an id past the length limit",
        }
    }
}

/// What became of the events of one name.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct NameTally {
    pub read: u64,
    pub skipped: Vec<(SkipReason, u64)>,
}

impl NameTally {
    pub fn skip(&mut self, reason: SkipReason, events: u64) {
        match self.skipped.iter_mut().find(|(known, _)| *known == reason) {
            Some((_, count)) => *count += events,
            None => {
                self.skipped.push((reason, events));
                self.skipped.sort_by(|a, b| a.0.words().cmp(b.0.words()));
            }
        }
    }

    pub fn add(&mut self, other: Self) {
        self.read += other.read;
        for (reason, events) in other.skipped {
            self.skip(reason, events);
        }
    }

    pub fn kept(&self) -> u64 {
        self.read - self.skipped.iter().map(|(_, events)| events).sum::<u64>()
    }

    pub fn for_manifest(&self) -> EventCount {
        let skipped = self.skipped.iter().map(|(reason, events)| (reason.words().to_owned(), *events));
        EventCount { read: self.read, skipped: skipped.collect() }
    }
}
