//! JSON in PredictionIO's shape.

use crate::events::Gatherer;
use crate::input::Input;
use crate::json_values::values;
use crate::lines::{NOT_UTF8, too_long};
use crate::mongo;
use crate::options::{ReadOptions, ReadSetting};
use crate::visitor::{BadRow, Visitor};
use anyhow::Result;
use crossrec_base::error::describe;
use crossrec_base::limits::LINE_BYTES;
use crossrec_base::{json, require, time};
use crossrec_events::Event;
use std::sync::atomic::{AtomicI64, Ordering};

/// This is also true if nothing can be parsed, since this reader says best what is wrong.
pub fn has_event_layout(input: &Input, options: &ReadOptions) -> Result<bool> {
    let first = values(input, options)?.map_while(Result::ok).take(20).take_while(|(_, text)| text.len() <= LINE_BYTES);
    let objects: Vec<_> =
        first.filter_map(|(_, text)| json::parse(&text).ok()).filter(|value| value.is_object()).collect();
    Ok(objects.is_empty()
        || objects.iter().any(|object| object.get("entityType").is_some() || mongo::is_document(object)))
}

pub fn read(input: &Input, setting: &ReadSetting, visitor: &mut dyn Visitor) -> Result<()> {
    let mut gatherer = Gatherer::new(setting, 0);
    for (value, number) in values(input, setting.options)?.zip(1..) {
        let (line, text) = value?;
        let is_readable =
            text.len() > LINE_BYTES || setting.options.encoding.is_some() || std::str::from_utf8(&text).is_ok();
        require!(is_readable, "line {line}: {NOT_UTF8}");
        match event_of(&text) {
            Ok(event) => gatherer.add_event(&event, (number, 0)),
            Err(error) => {
                let text = String::from_utf8_lossy(&text[..text.len().min(LINE_BYTES)]).into_owned();
                visitor.bad_row(BadRow { line, cause: describe(&error), text })?;
            }
        }
        if gatherer.is_full() {
            visitor.events(gatherer.take()?)?;
        }
    }
    visitor.events(gatherer.take()?)
}

fn event_of(text: &[u8]) -> Result<Event> {
    require!(text.len() <= LINE_BYTES, "{}", too_long());
    let value = json::parse(text)?;
    let now = time::next_arrival();
    let value = if mongo::is_document(&value) { mongo::to_event(value) } else { value };
    // An export says when each event arrived, to the millisecond; the order of the lines settles the rest.
    let created =
        value["creationTime"].as_str().and_then(time::parse_iso).and_then(|millis| millis.checked_mul(1_000_000));
    static ROWS: AtomicI64 = AtomicI64::new(0);
    let within = ROWS.fetch_add(1, Ordering::Relaxed) % 1_000_000;
    Event::from_json(value, created.filter(|&created| created < now).map_or(now, |created| created + within))
}
