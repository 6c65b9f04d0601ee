//! What a primary event is worth, for `--value`.

use anyhow::Result;
use crossrec_base::json::{self, Scale};
use crossrec_events::properties::ItemState;
use crossrec_events::{DELETE, Erasures, Event, EventReader, Reading, Wanted};
use foldhash::HashMap;
use serde_json::Value;

pub struct EventValues<'a> {
    name: &'a str,
    /// Each item's state holds only that one property.
    items: HashMap<String, ItemState>,
}

impl<'a> EventValues<'a> {
    pub fn read(name: &'a str, reader: &mut EventReader, reading: &Reading, erasures: &Erasures) -> Result<Self> {
        let mut items = HashMap::<String, ItemState>::default();
        reader.each_event(
            Wanted::Special,
            |_, _| true,
            |mut event| {
                event.properties.retain(|own, _| own == name);
                // An item that was retired since was still sold at its last price.
                let is_meant = reading.changes_item(&event) && event.event != DELETE && !event.properties.is_empty();
                if is_meant && erasures.stands(&event, reading) {
                    items.entry(event.entity_id.clone()).or_default().apply(&event);
                }
                Ok(())
            },
        )?;
        Ok(Self { name, items })
    }

    /// The event's own property counts, and otherwise its item's.
    pub fn of(&self, event: &Event) -> Option<f64> {
        let number =
            |value: &Value| json::measure(json::as_list(value).first()?).filter(|(scale, _)| *scale == Scale::Number);
        let of_item = || number(self.items.get(event.target_id.as_ref()?)?.get(self.name)?);
        event.properties.get(self.name).and_then(number).or_else(of_item).map(|(_, number)| number)
    }

    pub fn is_known(&self) -> bool {
        !self.items.is_empty()
    }
}
