//! Gathers events as columns, without an allocation for each.

use super::{Column, Event, schema};
use anyhow::Result;
use arrow::array::{ArrayRef, RecordBatch, StringViewBuilder, TimestampMillisecondBuilder, TimestampNanosecondArray};
use crossrec_base::time::Millis;
use std::borrow::Borrow;
use std::sync::Arc;

#[derive(Default, Clone, Copy)]
pub struct EventCells<'a> {
    pub name: &'a str,
    pub entity_type: &'a str,
    pub entity: &'a str,
    pub target_type: Option<&'a str>,
    pub target: Option<&'a str>,
    pub properties: Option<&'a str>,
    pub time: Option<Millis>,
    pub id: Option<&'a str>,
    pub arrival: i64,
}

pub struct EventColumns {
    texts: [StringViewBuilder; 7],
    times: TimestampMillisecondBuilder,
    arrivals: Vec<i64>,
}

impl EventColumns {
    pub fn with_capacity(rows: usize) -> Self {
        Self {
            texts: std::array::from_fn(|_| StringViewBuilder::with_capacity(rows)),
            times: TimestampMillisecondBuilder::with_capacity(rows),
            arrivals: Vec::with_capacity(rows),
        }
    }

    #[inline]
    pub fn add(&mut self, event: &EventCells) {
        let [name, entity_type, entity, target_type, target, properties, id] = &mut self.texts;
        name.append_value(event.name);
        entity_type.append_value(event.entity_type);
        entity.append_value(event.entity);
        target_type.append_option(event.target_type);
        target.append_option(event.target);
        properties.append_option(event.properties);
        id.append_option(event.id);
        self.times.append_option(event.time);
        self.arrivals.push(event.arrival);
    }

    pub fn add_event(&mut self, event: &Event) {
        self.add(&EventCells {
            name: &event.event,
            entity_type: &event.entity_type,
            entity: &event.entity_id,
            target_type: event.target_type.as_deref(),
            target: event.target_id.as_deref(),
            properties: event.properties_text().as_deref(),
            time: event.time,
            id: event.id.as_deref(),
            arrival: event.arrival,
        });
    }

    /// A batch of [`Column::ALL`].
    pub fn finish(mut self) -> Result<RecordBatch> {
        let mut arrays = Vec::from_iter(self.texts.iter_mut().map(|column| Arc::new(column.finish()) as ArrayRef));
        arrays.insert(Column::Time as usize, Arc::new(self.times.finish().with_timezone("UTC")));
        arrays.push(Arc::new(TimestampNanosecondArray::from(self.arrivals).with_timezone("UTC")));
        Ok(RecordBatch::try_new(schema(&Column::ALL), arrays)?)
    }
}

pub fn to_batch(events: &[impl Borrow<Event>]) -> Result<RecordBatch> {
    let mut columns = EventColumns::with_capacity(events.len());
    for event in events {
        columns.add_event(event.borrow());
    }
    columns.finish()
}
