//! Joins the impressions with what their users did next.

use super::values::EventValues;
use anyhow::Result;
use crossrec_base::error::quoted;
use crossrec_base::require;
use crossrec_base::terminal::count;
use crossrec_base::time::Millis;
use crossrec_dataflow::resources::Resources;
use crossrec_events::{Column, Erasures, EventReader, Identity, Listing, Skipped, Wanted};
use crossrec_kernel::sampling::hash_id;
use crossrec_schemas::config::Config;
use crossrec_schemas::impressions::{self, Impression};
use crossrec_store::Store;
use foldhash::{HashMap, HashSet};
use std::collections::BTreeMap;

/// One person in one experiment.
pub struct User {
    /// The time of their first answer, and its variant, under which they count.
    pub first: (Millis, String),
    pub has_changed_variant: bool,
    pub answers: u64,
    /// For each kind of event, this counts the answers after which the person had one on a shown item.
    pub followed: Vec<u64>,
    /// They had a primary event, on any item, soon after their first answer. Later answers open no further
    /// window, since a variant that makes users come back would then seem to sell more.
    pub converted: bool,
    /// The sum of `--value` over those events.
    pub value: f64,
}

#[derive(Default)]
pub struct Experiment {
    /// The persons are looked up by a hash of their id.
    pub users: HashMap<u64, User>,
    /// This counts each variant's answers without a user.
    pub anonymous_answers: BTreeMap<String, u64>,
}

#[derive(Default)]
pub struct Exposure {
    /// An experiment is known by its placement, and by its name if it had one.
    pub experiments: BTreeMap<(String, Option<String>), Experiment>,
    /// The answers whose window has not ended yet.
    pub open_answers: u64,
    pub warnings: Vec<String>,
}

fn hash(id: &str) -> u64 {
    hash_id(id.as_bytes(), 0)
}

fn person(erasures: &Erasures, user: &str) -> u64 {
    hash(erasures.ids_of(user).first().map_or(user, String::as_str))
}

/// One person's events since their first answer. Both lists end up sorted, so that an answer costs no walk over them.
#[derive(Default)]
struct Actions {
    since: Millis,
    /// The hash of the target, the kind and the time.
    on_items: Vec<(u64, usize, Millis)>,
    /// The time and the value of each primary event.
    purchases: Vec<(Millis, f64)>,
}

fn has_any_in<T: Ord>(sorted: &[T], first: T, last: T) -> bool {
    sorted.get(sorted.partition_point(|value| *value < first)).is_some_and(|value| *value <= last)
}

impl Exposure {
    pub fn read(config: &Config, resources: &Resources, scope: super::Scope, now: Millis) -> Result<Self> {
        let super::Scope { since, window, value } = scope;
        let store = Store::open(&config.impressions_location)?;
        let events = Store::open(&config.events_location)?;
        let reading = &config.params.reading;
        let files = impressions::list(&store)?;
        let event_files = Listing::read(&events)?.files;
        let erasures = crate::work::erasures::read(&events, &event_files, reading, resources)?;
        let mut skipped = Skipped::default();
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
        let mut persons: HashMap<u64, Actions> = HashMap::default();
        each_impression(&mut |shown| {
            if let Some(user) = &shown.user {
                let own = persons
                    .entry(person(&erasures, user))
                    .or_insert(Actions { since: shown.time, ..Actions::default() });
                own.since = shown.time.min(own.since);
            }
        })?;
        let mut reader = EventReader::new(&events, &event_files);
        let values = value.map(|name| EventValues::read(name, &mut reader, reading, &erasures)).transpose()?;
        // A sum must count an event once, even if it is stored twice.
        let mut counted = HashSet::default();
        let mut with_value = 0;
        let mut without_value = 0;
        reader.each_batch(&Column::ALL, Wanted::All, |rows, count| {
            for row in (0..count).filter(|&row| rows.fault(row).is_none()) {
                let time = rows.stamp(row).0;
                let user = rows.text(Column::EntityId, row).unwrap_or_default();
                if let Some((kind, target)) = reading.kind_of(rows.name(row)).zip(rows.text(Column::TargetId, row))
                    && let Some(own) = persons.get_mut(&person(&erasures, user))
                    && own.since <= time
                    && erasures.row_stands(rows, row, reading)
                {
                    own.on_items.push((hash(target), kind, time));
                    if kind == 0 && Identity::of_row(rows, row).is_none_or(|identity| counted.insert(identity.key())) {
                        let worth = values.as_ref().and_then(|values| values.of(&rows.event(row).ok()?));
                        *(if worth.is_some() { &mut with_value } else { &mut without_value }) += 1;
                        own.purchases.push((time, worth.unwrap_or(0.0)));
                    }
                }
            }
            Ok(())
        })?;
        for own in persons.values_mut() {
            own.on_items.sort_unstable();
            own.purchases.sort_unstable_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
        }

        // A compaction that was killed may have left an impression in two files.
        let mut exposure = Self::default();
        let mut seen = HashSet::default();
        each_impression(&mut |shown| {
            if seen.insert(hash(&shown.request_id)) {
                exposure.open_answers += u64::from(shown.time + window > now);
                let id = shown.user.as_ref().map(|user| person(&erasures, user));
                exposure.add(shown, id.and_then(|id| Some((id, persons.get(&id)?))), window, reading.kinds.len());
            }
        })?;
        exposure.warnings = skipped.files.into_values().chain(reader.skipped.warnings()).collect();
        if let Some((name, values)) = value.map(quoted).zip(values) {
            require!(
                with_value > 0 || values.is_known(),
                "no item and no primary event has the property {name}; give --value one such as price"
            );
            let warning = || {
                format!(
                    "{} primary events have no number in {name}, and neither has their item, so they count as 0",
                    count(without_value)
                )
            };
            if without_value > 0 {
                exposure.warnings.push(warning());
            }
        }
        Ok(exposure)
    }

    fn add(&mut self, shown: Impression, person: Option<(u64, &Actions)>, window: Millis, kinds: usize) {
        let experiment = self.experiments.entry((shown.placement, shown.experiment)).or_default();
        let Some((id, actions)) = person else {
            *experiment.anonymous_answers.entry(shown.variant).or_default() += 1;
            return;
        };
        let start = shown.time;
        let end = shown.time + window;
        let this = (shown.time, shown.variant);
        let user = experiment.users.entry(id).or_insert_with(|| User {
            first: this.clone(),
            has_changed_variant: false,
            answers: 0,
            followed: vec![0; kinds],
            converted: false,
            value: 0.0,
        });
        user.answers += 1;
        user.has_changed_variant |= user.first.1 != this.1;
        if this <= user.first {
            let before = |time: Millis| actions.purchases.partition_point(|purchase| purchase.0 < time);
            let within = &actions.purchases[before(start)..before(end + 1)];
            user.first = this;
            user.converted = !within.is_empty();
            user.value = within.iter().map(|purchase| purchase.1).sum();
        }
        for (kind, followed) in user.followed.iter_mut().enumerate() {
            let was_acted_on = |item: u64| has_any_in(&actions.on_items, (item, kind, start), (item, kind, end));
            *followed += u64::from(shown.items.iter().map(|item| hash(item)).any(was_acted_on));
        }
    }
}
