//! A usage event in numbers, and its bytes in the files that bring each user's events together.

use super::run::Run;
use anyhow::{Context, Result};
use crossrec_base::time::Millis;
use crossrec_events::ShortIdentity;
use crossrec_kernel::names::Names;
use crossrec_kernel::sparse::{Transposer, prefetch};
use std::cmp::Reverse;

/// Set beside the length of the user's id, which is far smaller.
const HAS_IDENTITY: u16 = 1 << 15;
const HAS_RATING: u16 = 1 << 14;

#[derive(Debug, Clone, Copy, Default)]
pub struct Usage {
    pub column: u32,
    /// Only item ranking keeps the rating.
    pub rating: f32,
    /// Tells an event that was stored twice from one that happened twice.
    pub identity: ShortIdentity,
    pub time: Millis,
    /// The arrival is kept for item ranking, and for an event with an id.
    pub arrival: i64,
}

impl Usage {
    #[inline]
    pub fn write(&self, user: &str, rated: bool, out: &mut Vec<u8>) {
        let flags = if self.identity.0 == 0 { 0 } else { HAS_IDENTITY } | if rated { HAS_RATING } else { 0 };
        let mut head = [0; 14];
        head[..2].copy_from_slice(&(user.len() as u16 | flags).to_le_bytes());
        head[2..6].copy_from_slice(&self.column.to_le_bytes());
        head[6..].copy_from_slice(&self.time.to_le_bytes());
        // There are too many buckets for the processor to fetch ahead in each by itself.
        prefetch(out, out.len() + 128);
        out.extend_from_slice(&head);
        out.extend_from_slice(user.as_bytes());
        if self.identity.0 != 0 {
            out.extend_from_slice(&self.identity.0.to_le_bytes());
        }
        if rated {
            out.extend_from_slice(&self.rating.to_le_bytes());
        }
        if flags != 0 {
            out.extend_from_slice(&self.arrival.to_le_bytes());
        }
    }

    #[inline]
    fn read<'a>(bytes: &mut &'a [u8]) -> Option<(&'a [u8], Self)> {
        fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
            bytes.split_off(..N)?.try_into().ok()
        }
        let head = u16::from_le_bytes(take(bytes)?);
        let mut usage = Self {
            column: u32::from_le_bytes(take(bytes)?),
            time: i64::from_le_bytes(take(bytes)?),
            rating: 1.0,
            ..Self::default()
        };
        let user = bytes.split_off(..usize::from(head & !(HAS_IDENTITY | HAS_RATING)))?;
        if head & HAS_IDENTITY != 0 {
            usage.identity.0 = u64::from_le_bytes(take(bytes)?);
        }
        if head & HAS_RATING != 0 {
            usage.rating = f32::from_le_bytes(take(bytes)?);
        }
        if head & (HAS_IDENTITY | HAS_RATING) != 0 {
            usage.arrival = i64::from_le_bytes(take(bytes)?);
        }
        Some((user, usage))
    }

    /// Sorts by column, and the newest first within one.
    #[inline]
    pub fn order(&self) -> (u32, Reverse<(Millis, i64)>) {
        (self.column, Reverse((self.time, self.arrival)))
    }
}

/// Removes the events that are stored twice from one user's sorted events, and with `remove_repeats` also those that
/// happened twice. `note` is told each column that lost some, and how many.
pub fn drop_duplicates(events: &mut Vec<Usage>, remove_repeats: bool, mut note: impl FnMut(u32, usize)) {
    let may_repeat = |pair: &[Usage]| {
        pair[0].column == pair[1].column && (remove_repeats || (pair[0].identity.0 | pair[1].identity.0) != 0)
    };
    if !events.windows(2).any(may_repeat) {
        return;
    }
    let mut kept = Vec::with_capacity(events.len());
    let mut same = Vec::new();
    for on_target in events.chunk_by(|a, b| a.column == b.column) {
        same.extend_from_slice(on_target);
        if same.len() > 1 {
            ShortIdentity::remove_copies(&mut same, |event| (event.identity, event.arrival));
            if remove_repeats {
                same.sort_unstable_by_key(|event| (event.rating.to_bits(), event.order()));
                same.dedup_by_key(|event| event.rating.to_bits());
            }
            same.sort_unstable_by_key(Usage::order);
            note(same[0].column, on_target.len() - same.len());
        }
        kept.append(&mut same);
    }
    *events = kept;
}

/// The events of one bucket of users. Its buffers serve one bucket after another.
#[derive(Default)]
pub struct UserBucket {
    pub users: Names,
    pub events: Vec<Usage>,
    owners: Vec<u32>,
}

impl UserBucket {
    /// Replaces the content by the runs' stretches for one bucket.
    pub fn load(&mut self, runs: &[Run], number: usize) -> Result<()> {
        self.users.clear();
        self.events.clear();
        self.owners.clear();
        runs.iter().try_for_each(|run| self.add(&run.read(number)?))
    }

    fn add(&mut self, mut bytes: &[u8]) -> Result<()> {
        while !bytes.is_empty() {
            let (user, usage) = Usage::read(&mut bytes).context("a work file is cut short")?;
            self.owners.push(self.users.intern_bytes(user)?);
            self.events.push(usage);
        }
        Ok(())
    }

    /// Calls `visit` with each user and their events, sorted by [`Usage::order`].
    pub fn each_user(&mut self, mut visit: impl FnMut(&str, &mut Vec<Usage>) -> Result<()>) -> Result<()> {
        let mut lengths = vec![0; self.users.len()];
        for &owner in &self.owners {
            lengths[owner as usize] += 1;
        }
        let mut by_user = Transposer::new(0, &lengths, false);
        self.owners.iter().zip(0..).for_each(|(&owner, position)| by_user.put(owner, position, 1.0));
        let by_user = by_user.finish();
        let mut keys = Vec::new();
        let mut own = Vec::new();
        for (number, user) in self.users.iter().enumerate() {
            // Sorting plain integers is several times quicker than sorting the events.
            keys.clear();
            keys.extend(
                by_user.row(number).iter().map(|&at| u64::from(self.events[at as usize].column) << 32 | u64::from(at)),
            );
            keys.sort_unstable();
            own.clear();
            own.extend(keys.iter().map(|&key| self.events[key as u32 as usize]));
            for repeats in own.chunk_by_mut(|a, b| a.column == b.column).filter(|repeats| repeats.len() > 1) {
                repeats.sort_unstable_by_key(Usage::order);
            }
            visit(user, &mut own)?;
        }
        Ok(())
    }
}
