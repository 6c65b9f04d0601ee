//! The items of a table, merged from its rows, and how they differ from the stored ones.

use crate::names::plain;
use crate::numbers;
use crossrec_base::json;
use crossrec_base::time::{self, Millis};
use crossrec_events::properties::ItemState;
use crossrec_events::{DELETE, Event, SET, UNSET};
use itertools::Itertools;
use serde_json::{Map, Value};
use std::collections::BTreeMap;

/// The most values that are kept for one property of one item.
const MOST_VALUES: usize = 100;

/// The distinct values that rows give one property of one item.
#[derive(Default, Clone)]
pub(crate) struct Candidates {
    /// Each value comes with the number of its rows and their newest time.
    values: Vec<(Value, u64, Option<Millis>)>,
}

impl Candidates {
    pub fn add(&mut self, value: Value, time: Option<Millis>) {
        if let Some(known) = self.values.iter_mut().find(|known| known.0 == value) {
            known.1 += 1;
            known.2 = known.2.max(time);
        } else if !value.is_null() && (self.values.len() < MOST_VALUES || time.is_some()) {
            if self.values.len() == MOST_VALUES {
                self.values.swap_remove(self.values.iter().position_min_by_key(|known| known.2).unwrap_or(0));
            }
            // Most properties have one value, and a list would set room aside for four.
            self.values.reserve_exact(usize::from(self.values.is_empty()));
            self.values.push((value, 1, time));
        }
    }

    pub fn is_empty(&self) -> bool {
        self.values.is_empty()
    }

    /// Whether [`Candidates::merged`] has to choose. Rows with times are a history, and do not disagree.
    pub fn disagree(&self) -> bool {
        self.values.len() > 1 && self.values[0].2.is_none()
    }

    /// The newest value, or the commonest, or the first. Variants add up their stock, and list whatever else differs.
    pub fn merged(self, name: &str, of_variants: bool) -> Value {
        let is_stock = ["qty", "quantity", "stock", "inventory"].iter().any(|word| plain(name).contains(word));
        let stock =
            self.values.iter().map(|(value, rows, _)| Some(value.as_f64()? * *rows as f64)).sum::<Option<f64>>();
        match stock.filter(|_| is_stock && !self.values.is_empty()) {
            Some(stock) if of_variants => numbers::to_json(stock),
            _ if of_variants && self.disagree() => {
                self.values.iter().flat_map(|known| json::as_list(&known.0)).unique().cloned().collect()
            }
            _ => self
                .values
                .into_iter()
                .rev()
                .max_by_key(|known| (known.2, known.1))
                .map_or(Value::Null, |known| known.0),
        }
    }
}

pub struct ImportedItem {
    pub id: String,
    /// Null for an empty cell.
    pub properties: Map<String, Value>,
    pub time: Option<Millis>,
}

pub struct ImportedItems(pub Vec<ImportedItem>);

/// What an import changes.
#[derive(Default)]
pub struct Differences {
    pub events: Vec<Event>,
    pub new: u64,
    pub changed: u64,
    pub unchanged: u64,
    /// The number of empty cells whose properties stay set, and an example.
    pub left_set: (u64, Option<(String, String)>),
}

impl Differences {
    fn apply(
        &mut self,
        name: &str,
        id: &str,
        properties: Map<String, Value>,
        time: Option<Millis>,
        state: &mut ItemState,
    ) {
        let arrival = time::next_arrival();
        let time = time.or(Some(arrival / 1_000_000));
        let entity_id = id.to_owned();
        let event = Event {
            event: name.into(),
            entity_type: "item".into(),
            entity_id,
            properties,
            time,
            arrival,
            ..Event::default()
        };
        let before = (state.is_set(), state.is_deleted(), state.to_map());
        state.apply(&event);
        // A row that is dated before the stored value changes nothing.
        self.events.extend((before != (state.is_set(), state.is_deleted(), state.to_map())).then_some(event));
    }

    /// Adds the events that bring the item's state in line with its row. With `unsets`, an empty cell unsets.
    pub fn add(&mut self, item: ImportedItem, states: &mut BTreeMap<String, ItemState>, unsets: bool) {
        let state = states.entry(item.id.clone()).or_default();
        let events_before = self.events.len();
        let is_new = !state.is_set();
        let differing =
            item.properties.into_iter().filter(|(name, value)| state.get(name).unwrap_or(&Value::Null) != value);
        let (emptied, set): (Map<_, _>, Map<_, _>) = differing.partition(|(_, value)| value.is_null());
        if is_new || !set.is_empty() {
            self.apply(SET, &item.id, set, item.time, state);
        }
        match emptied.keys().next() {
            Some(_) if unsets => self.apply(UNSET, &item.id, emptied, item.time, state),
            Some(name) => {
                self.left_set =
                    (self.left_set.0 + emptied.len() as u64, self.left_set.1.take().or(Some((item.id, name.clone()))))
            }
            None => {}
        }
        *match (self.events.len() > events_before, is_new) {
            (false, _) => &mut self.unchanged,
            (true, true) => &mut self.new,
            (true, false) => &mut self.changed,
        } += 1;
    }

    pub fn delete(&mut self, id: &str, states: &mut BTreeMap<String, ItemState>) {
        self.apply(DELETE, id, Map::new(), None, states.entry(id.to_owned()).or_default());
    }
}
