//! Joins the impressions with what their users did next.

use anyhow::Result;
use crossrec_kernel::sampling::hash_id;
use crossrec_schemas::config::Config;
use crossrec_schemas::events::{Column, Erasures, Listing, Reader, Skipped, Wanted};
use crossrec_schemas::impressions::{self, Impression};
use crossrec_schemas::store::Store;
use crossrec_schemas::time::Millis;
use foldhash::{HashMap, HashSet};
use std::collections::BTreeMap;

/// One user in one variant.
#[derive(Default)]
pub struct User {
    pub answers: u64,
    /// By kind: the answers after which they had such an event on a shown item.
    pub followed: Vec<u64>,
    /// They had a primary event, on any item, soon after some answer.
    pub converted: bool,
}

#[derive(Default)]
pub struct Variant {
    /// By a hash of the id that the variant was drawn for.
    pub users: HashMap<u64, User>,
    pub anonymous_answers: u64,
}

#[derive(Default)]
pub struct Exposure {
    /// By placement and variant.
    pub placements: BTreeMap<String, BTreeMap<String, Variant>>,
    /// The answers whose window has not ended yet.
    pub open_answers: u64,
    pub warnings: Vec<String>,
}

fn hash(id: &str) -> u64 {
    hash_id(id.as_bytes(), 0)
}

/// An event's time, its kind, and the hash of its target.
type Action = (Millis, usize, u64);

impl Exposure {
    pub fn read(engine: &Config, since: Option<Millis>, window: Millis, now: Millis) -> Result<Self> {
        let (store, events, reading) =
            (Store::open(&engine.impressions_location)?, Store::open(&engine.events_location)?, &engine.params.reading);
        let (files, event_files) = (impressions::list(&store)?, Listing::read(&events)?.files);
        let (erasures, mut skipped) = (Erasures::read(&events, &event_files, reading)?, Skipped::default());
        let mut each_impression = |visit: &mut dyn FnMut(Impression)| {
            for file in &files {
                for some in skipped.pass_over(impressions::read(&store, file))?.into_iter().flatten() {
                    let counts = |shown: &Impression| {
                        shown.time >= since.unwrap_or(Millis::MIN) && shown.stands(&erasures, reading, now)
                    };
                    skipped.pass_over(some)?.into_iter().flatten().filter(counts).for_each(&mut *visit);
                }
            }
            anyhow::Ok(())
        };
        // By person: their first answer's time, and their events since.
        let mut persons: HashMap<u64, (Millis, Vec<Action>)> = HashMap::default();
        each_impression(&mut |shown| {
            if let Some(user) = &shown.user {
                let first = &mut persons.entry(hash(erasures.person(user))).or_insert((shown.time, Vec::new())).0;
                *first = shown.time.min(*first);
            }
        })?;
        let mut reader = Reader::new(&events, &event_files);
        reader.each_batch(&Column::ALL, Wanted::All, |rows, count| {
            for row in (0..count).filter(|&row| rows.fault(row).is_none()) {
                let (time, user) = (rows.stamp(row).0, rows.text(Column::EntityId, row).unwrap_or_default());
                let Some((kind, target)) = reading.kind_of(rows.name(row)).zip(rows.text(Column::TargetId, row)) else {
                    continue;
                };
                if let Some((_, own)) = persons
                    .get_mut(&hash(erasures.person(user)))
                    .filter(|(first, _)| *first <= time && erasures.row_stands(rows, row, reading))
                {
                    own.push((time, kind, hash(target)));
                }
            }
            Ok(())
        })?;
        persons.values_mut().for_each(|(_, own)| own.sort_unstable());

        // A compaction that was killed may have left an impression in two files.
        let (mut exposure, mut seen) = (Self::default(), HashSet::default());
        each_impression(&mut |shown| {
            if seen.insert(hash(&shown.request_id)) {
                let own = shown
                    .user
                    .as_ref()
                    .and_then(|user| persons.get(&hash(erasures.person(user))))
                    .map_or(&[][..], |(_, own)| own);
                let after = &own[own.partition_point(|event| event.0 < shown.time)..];
                exposure.open_answers += u64::from(shown.time + window > now);
                exposure.add(
                    &shown,
                    &after[..after.partition_point(|event| event.0 <= shown.time + window)],
                    reading.kinds.len(),
                );
            }
        })?;
        exposure.warnings = skipped.files.into_values().chain(reader.skipped.warnings()).collect();
        Ok(exposure)
    }

    fn add(&mut self, shown: &Impression, events: &[Action], kinds: usize) {
        let variant =
            self.placements.entry(shown.placement.clone()).or_default().entry(shown.variant.clone()).or_default();
        let Some(id) = &shown.user else {
            variant.anonymous_answers += 1;
            return;
        };
        let (user, items) = (
            variant.users.entry(hash(id)).or_default(),
            shown.items.iter().map(|item| hash(item)).collect::<HashSet<u64>>(),
        );
        user.answers += 1;
        user.converted |= events.iter().any(|event| event.1 == 0);
        user.followed.resize(kinds, 0);
        for (kind, followed) in user.followed.iter_mut().enumerate() {
            *followed += u64::from(events.iter().any(|event| event.1 == kind && items.contains(&event.2)));
        }
    }
}
