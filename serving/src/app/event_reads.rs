//! Finding stored events, for the event server's reads and deletes. These scan the files; they are for upkeep, not
//! for the path of a page view.

use crate::app::App;
use anyhow::Result;
use crossrec_base::require;
use crossrec_base::time::{self, Millis};
use crossrec_events::{
    Column, Copies, ERASE, Erasures, Event, EventReader, EventRows, Listing, Markers, Stamp, Wanted, despite_compaction,
};
use crossrec_store::scratch_failures::ScratchWatch;
use std::cell::Cell;

/// The answer is built in memory.
const MOST_EVENTS: usize = 250_000;
const MOST_PROPERTY_BYTES: usize = 64 << 20;

#[derive(Default)]
pub struct EventFilter {
    /// Exact values. A column that narrows the most comes first.
    pub equal: Vec<(Column, String)>,
    pub start: Option<Millis>,
    pub until: Option<Millis>,
    /// `None` for all.
    pub limit: Option<usize>,
    pub reversed: bool,
}

impl EventFilter {
    pub fn by_id(id: &str) -> Self {
        Self { equal: vec![(Column::Id, id.to_owned())], limit: Some(1), ..Self::default() }
    }

    fn matches(&self, rows: &EventRows, row: usize) -> bool {
        let text = |column: Column| match column {
            Column::EntityType => Some(rows.entity_type(row)),
            Column::TargetType => rows.text(Column::TargetId, row).map(|_| rows.text(column, row).unwrap_or("item")),
            _ => rows.text(column, row),
        };
        let time = rows.time(row).unwrap_or(time::NO_TIME);
        self.equal.iter().all(|(column, value)| text(*column) == Some(value))
            && self.start.is_none_or(|start| start <= time)
            && self.until.is_none_or(|until| time < until)
    }

    /// Smaller comes first.
    fn place(&self, (time, arrival): Stamp) -> Stamp {
        if self.reversed { (!time, !arrival) } else { (time, arrival) }
    }

    fn keep_first(&self, found: &mut Vec<Event>, most: usize) {
        Copies::remove_from(found);
        found.sort_by_key(|event| self.place(event.stamp()));
        found.truncate(most);
    }
}

fn property_bytes(event: &Event) -> usize {
    event.properties_text().map_or(0, |text| text.len())
}

/// The live state has the erasures at hand. Without one, all markers are read.
fn erasures(app: &App, listing: &Listing, unwritten: &[Event]) -> Result<Erasures> {
    if let Some(generation) = app.models.serving.load_full().filter(|serving| serving.live.read().has_exact_erasures())
    {
        app.follow(&generation, listing)?;
        let state = generation.live.read();
        if state.has_exact_erasures() {
            return Ok(state.erasures().clone());
        }
    }
    let reading = &app.config.params.reading;
    let scratch = app.workspace.path();
    let mut markers = Markers::read(&app.events, &listing.files, reading, Some(&scratch))?;
    for event in unwritten {
        markers.add(event, reading);
    }
    Ok(Erasures::of(&markers, reading, Some(&scratch)))
}

pub fn find(app: &App, selection: &EventFilter) -> Result<Vec<Event>> {
    let most = selection.limit.unwrap_or(usize::MAX).min(MOST_EVENTS + 1);
    let scratch_watch = ScratchWatch::start();
    // These are taken before the listing, since an event leaves the intake only once it is in a file.
    let unwritten = app.intake.unwritten();
    let found = despite_compaction(|| {
        let listing = Listing::read(&app.events)?;
        let reading = &app.config.params.reading;
        let erasures = erasures(app, &listing, &unwritten)?;
        let files = listing.files;
        let last_place = Cell::new(None);
        let keep = |rows: &EventRows, row: usize| {
            last_place.get().is_none_or(|last| selection.place(rows.stamp(row)) < last)
                && selection.matches(rows, row)
                && erasures.row_stands(rows, row, reading)
        };
        let batch = crossrec_events::to_batch(&unwritten)?;
        let rows = EventRows::new(&batch);
        let mut found: Vec<Event> =
            unwritten.iter().enumerate().filter(|(row, _)| keep(&rows, *row)).map(|(_, event)| event.clone()).collect();
        // A type that a file leaves out still has a value, so statistics cannot rule it out.
        let narrowest =
            selection.equal.first().filter(|(column, _)| ![Column::EntityType, Column::TargetType].contains(column));
        let wanted = narrowest.map_or(Wanted::All, |(column, value)| Wanted::Equal(*column, value));
        let mut bytes = 0;
        EventReader::new(&app.events, &files).each_event(wanted, keep, |event| {
            bytes += property_bytes(&event);
            found.push(event);
            if found.len() > most + most / 2 + 100 || bytes > MOST_PROPERTY_BYTES + MOST_PROPERTY_BYTES / 2 {
                selection.keep_first(&mut found, most);
                last_place.set(found.get(most.saturating_sub(1)).map(|event| selection.place(event.stamp())));
                bytes = found.iter().map(property_bytes).sum();
                require!(
                    bytes <= MOST_PROPERTY_BYTES,
                    "the events' properties are past the limit of {MOST_PROPERTY_BYTES} bytes; lower limit, or use `trainer export`"
                );
            }
            Ok(())
        })?;
        selection.keep_first(&mut found, most);
        Ok(found)
    })?;
    scratch_watch.check()?;
    require!(
        found.len() <= MOST_EVENTS,
        "more than {MOST_EVENTS} events match; narrow the filters, or use `trainer export`"
    );
    Ok(found)
}

/// Deletes the events with an id, durably and from the next answer. Returns whether there was one.
pub fn delete(app: &App, id: &str) -> Result<bool> {
    let mut events = find(app, &EventFilter { limit: None, ..EventFilter::by_id(id) })?;
    // An event may have come through a machine whose clock is ahead.
    let Some(arrival) = events.iter().map(|event| event.arrival.max(time::next_arrival())).max() else {
        return Ok(false);
    };
    // Each entity gets a marker, which tells every server whose history to read again.
    events.sort_by(|a, b| a.entity_id.cmp(&b.entity_id));
    events.dedup_by(|a, b| a.entity_id == b.entity_id);
    let marker = |event: Event| Event {
        event: ERASE.into(),
        entity_type: event.entity_type,
        entity_id: event.entity_id,
        time: Some(time::now()),
        id: event.id,
        arrival,
        ..Event::default()
    };
    app.accept(events.into_iter().map(marker).collect(), false)?;
    app.models.serving.load_full().iter().try_for_each(|generation| app.rebuild_stale(generation))?;
    Ok(true)
}
