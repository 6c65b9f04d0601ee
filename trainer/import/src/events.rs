//! Events as columns, gathered without an allocation for each.

use crate::options::ReadSetting;
use anyhow::Result;
use arrow::array::{ArrayRef, RecordBatch, StringViewBuilder, TimestampMillisecondBuilder, TimestampNanosecondArray};
use crossrec_base::time::Millis;
use crossrec_events::{Column, EncodedGroup, Event};
use std::collections::BTreeMap;
use std::sync::Arc;
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// Fewer rows are gathered with others, rather than being a row group of their own.
const LEAST_GROUP_ROWS: usize = 10_000;
const FULL_ROWS: usize = 64 << 10;
const FULL_BYTES: usize = 16 << 20;

/// Some events of one file, in their order.
pub struct EventBatch {
    pub batch: RecordBatch,
    /// The same, if they are many and are to be stored.
    pub encoded: Option<EncodedGroup>,
    pub by_name: BTreeMap<String, u64>,

    /// If asked for, of those without an id of their own that have a target and a time: [`content_hash`], and that time.
    pub contents: Vec<(u64, Millis)>,
}

pub fn content_hash(name: &str, user: &str, target: &str, time: Millis) -> u64 {
    [name, user, target].into_iter().fold(time as u64, |seed, text| xxh3_64_with_seed(text.as_bytes(), seed))
}

#[derive(Default)]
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

pub struct Gatherer<'a> {
    setting: &'a ReadSetting<'a>,
    texts: [StringViewBuilder; 7],
    times: TimestampMillisecondBuilder,
    arrivals: Vec<i64>,
    bytes: usize,
    id: String,
    by_name: Vec<(String, u64)>,

    contents: Vec<(u64, Millis)>,
}

fn push_number(text: &mut String, mut number: u64) {
    let mut digits = [0u8; 20];
    let mut at = 20;
    while at == 20 || number > 0 {
        at -= 1;
        digits[at] = b'0' + (number % 10) as u8;
        number /= 10;
    }
    text.extend(digits[at..].iter().map(|&digit| char::from(digit & 0x7f)));
}

impl<'a> Gatherer<'a> {
    pub fn new(setting: &'a ReadSetting<'a>, rows: usize) -> Self {
        Self {
            setting,
            texts: std::array::from_fn(|_| StringViewBuilder::with_capacity(rows)),
            times: TimestampMillisecondBuilder::with_capacity(rows),
            arrivals: Vec::with_capacity(rows),
            bytes: 0,
            id: setting.id_prefix.map(|prefix| format!("{prefix}-")).unwrap_or_default(),
            by_name: Vec::new(),

            contents: Vec::new(),
        }
    }

    /// `place` is the row's line and the event's number within it, from which an id is made if it has none.
    #[inline]
    pub fn add(&mut self, event: &EventCells, place: (u64, usize)) {
        let prefix_length = self.id.len();
        if event.id.is_none() {
            push_number(&mut self.id, place.0);
            if place.1 > 0 {
                self.id.push('.');
                push_number(&mut self.id, place.1 as u64);
            }
            if let Some((target, time)) = event.target.zip(event.time).filter(|_| self.setting.hashes_contents) {
                self.contents.push((content_hash(event.name, event.entity, target, time), time));
            }
        }
        let id = event.id.or(self.setting.id_prefix.map(|_| self.id.as_str()));
        let texts = [
            Some(event.name),
            Some(event.entity_type),
            Some(event.entity),
            event.target_type,
            event.target,
            event.properties,
            id,
        ];
        self.texts.iter_mut().zip(texts).for_each(|(column, text)| column.append_option(text));
        self.id.truncate(prefix_length);
        self.times.append_option(event.time);
        self.arrivals.push(event.arrival);
        self.bytes += event.properties.map_or(0, str::len);
        // A column of ids that was taken for the event's name must not make this search long.
        match self.by_name.iter_mut().rev().take(32).find(|(name, _)| name == event.name) {
            Some((_, count)) => *count += 1,
            None => self.by_name.push((event.name.to_owned(), 1)),
        }
    }

    pub fn add_event(&mut self, event: &Event, place: (u64, usize)) {
        let properties = event.properties_text();
        let cells = EventCells {
            name: &event.event,
            entity_type: &event.entity_type,
            entity: &event.entity_id,
            target_type: event.target_type.as_deref(),
            target: event.target_id.as_deref(),
            properties: properties.as_deref(),
            time: event.time,
            id: event.id.as_deref(),
            arrival: event.arrival,
        };
        self.add(&cells, place);
    }

    pub fn is_full(&self) -> bool {
        self.arrivals.len() >= FULL_ROWS || self.bytes >= FULL_BYTES
    }

    /// The events so far. It then starts afresh.
    pub fn take(&mut self) -> Result<EventBatch> {
        let mut done = std::mem::replace(self, Self::new(self.setting, 0));
        let mut arrays: Vec<ArrayRef> =
            done.texts.iter_mut().map(|column| Arc::new(column.finish()) as ArrayRef).collect();
        arrays.insert(Column::Time as usize, Arc::new(done.times.finish().with_timezone("UTC")));
        arrays.push(Arc::new(TimestampNanosecondArray::from(done.arrivals).with_timezone("UTC")));
        let batch = RecordBatch::try_new(crossrec_events::schema(&Column::ALL), arrays)?;
        let mut by_name = BTreeMap::new();
        done.by_name.into_iter().for_each(|(name, count)| *by_name.entry(name).or_default() += count);
        let encodes = self.setting.id_prefix.is_some() && batch.num_rows() >= LEAST_GROUP_ROWS;
        let encoded = encodes.then(|| EncodedGroup::of(&batch)).transpose()?;
        Ok(EventBatch { batch, encoded, by_name, contents: done.contents })
    }
}
