//! The events that `--test` and `--later` name. They are read as `trainer import` reads them, and never stored.

use super::EvalArgs;
use crate::work::split::HeldOut;
use anyhow::{Context, Result};
use crossrec_base::require;
use crossrec_base::time::Millis;
use crossrec_dataflow::resources::Resources;
use crossrec_events::{Erasures, Event, Listing, Reading, Wanted};
use crossrec_ingest::read::has_event_layout;
use crossrec_ingest::read::input::Input;
use crossrec_ingest::store::{Change, Import, ImportFlags};
use crossrec_ranker::Action;
use crossrec_schemas::config::Config;
use crossrec_store::{Store, lies_within};
use foldhash::HashMap;
use itertools::Itertools;

pub type ActionsByUser = HashMap<String, Vec<Action<'static>>>;

#[derive(Clone, Copy, PartialEq)]
pub enum GivenAs {
    /// The events are to be predicted. Rows that name no event are primary events.
    Test,
    /// The events join the users' histories after training.
    Later,
}

impl GivenAs {
    fn flag(self) -> &'static str {
        match self {
            Self::Test => "--test",
            Self::Later => "--later",
        }
    }
}

/// Returns a store with the events of `given`. That is `scratch`, unless `given` is a folder of Parquet events.
pub fn open(
    purpose: GivenAs,
    given: &str,
    args: &EvalArgs,
    config: &Config,
    resources: &Resources,
    scratch: Store,
) -> Result<Store> {
    let flag = purpose.flag();
    let place = Store::open_argument(given)?;
    require!(
        !lies_within(place.location(), &config.events_location)
            && !lies_within(&config.events_location, place.location()),
        "{flag} {given} overlaps the event store, so the model would train on it; keep them apart"
    );
    let read = || {
        let inputs = Input::find(&[given.to_owned()], &resources.temp_dir)?;
        let is_as_stored = |input: &Input| input.location() != place.location() && has_event_layout(input);
        if args.read.to_flags().is_empty()
            && inputs.iter().all(is_as_stored)
            && !Listing::read(&place)?.files.is_empty()
        {
            return Ok(place.clone());
        }
        let reading = &config.params.reading;
        let flags = ImportFlags { skip_bad_rows: args.skip_bad_rows, ..ImportFlags::default() };
        let default_event = (purpose == GivenAs::Test).then_some(reading.kinds[0].as_str());
        let import = Import { store: &scratch, reading, options: &args.read, flags: &flags, default_event, resources };
        Change::commit(&scratch, &mut [&mut import.stage(&inputs)?], |_| false).map(|()| scratch.clone())
    };
    read().with_context(|| flag.to_owned())
}

/// Each person's usage events.
pub fn actions(store: &Store, reading: &Reading, merges: &Erasures) -> Result<ActionsByUser> {
    let mut users = HashMap::<_, Vec<_>>::default();
    let take = |event: Event| {
        let (time, arrival) = event.stamp();
        let rating = reading.rating(&event.event, |name| event.properties.get(name).cloned());
        if let (Some(kind), Some(target), Some(rating)) = (reading.kind_of(&event.event), event.target_id, rating) {
            users.entry(merges.person(&event.entity_id).into_owned()).or_default().push(Action {
                kind,
                target: target.into(),
                time,
                rating,
                arrival,
            });
        }
        Ok(())
    };
    crossrec_events::scan(store, &Listing::read(store)?.files, Wanted::All, |_, _| true, take).map(|()| users)
}

/// Each person's primary events, as what is to be predicted.
pub fn held_out(test: ActionsByUser) -> Vec<HeldOut> {
    let case = |(user, mut actions): (String, Vec<Action>)| {
        actions.retain(|action| action.kind == 0);
        actions.sort_by(|a, b| a.target.cmp(&b.target));
        let by_item = || actions.chunk_by(|a, b| a.target == b.target);
        let items = by_item().map(|same| (same[0].target.to_string(), same[same.len() - 1].rating)).collect_vec();
        let events: Vec<(u32, Millis)> =
            by_item().zip(0..).flat_map(|(same, at)| same.iter().map(move |action| (at, action.time))).collect();
        (!items.is_empty()).then(|| HeldOut::new(user, items, events))
    };
    test.into_iter().filter_map(case).collect()
}
