//! The Parquet tables of a model.

use anyhow::{Context, Result};
use arrow::array::{ArrayRef, AsArray, Float64Array, PrimitiveArray, RecordBatch, StringArray, StringViewArray};
use arrow::datatypes::{ArrowPrimitiveType, DataType, Field, Schema};
use crossrec_events::properties::ItemState;
use crossrec_store::parquet::table;
use serde::Serializer;
use std::sync::Arc;

pub const ITEM: &str = "item";
pub const INDICATOR: &str = "indicator";
pub const CORRELATOR: &str = "correlator";
pub const COOCCURRENCES: &str = "cooccurrences";
pub const LLR: &str = "llr";
pub const WEIGHT: &str = "weight";
pub const PROPERTIES: &str = "properties";
pub const TARGET: &str = "target";
pub const STATE: &str = "state";
pub const USERS: &str = "users";
pub const REPEAT_RATE: &str = "repeat_rate";
pub const TREND: &str = "trend";
pub const FACTOR: &str = "factor";

/// `alike`, and with an indicator `follows`: the weight from a target to an item. A target's rows lie together.
pub fn neighbours_schema(with_indicator: bool) -> Schema {
    let texts = if with_indicator { &[TARGET, INDICATOR, ITEM][..] } else { &[TARGET, ITEM] };
    let fields = texts.iter().map(|&name| Field::new(name, DataType::Utf8, false));
    Schema::new(fields.chain([Field::new(WEIGHT, DataType::Float64, false)]).collect::<Vec<_>>())
}

pub struct FactorRow<'a> {
    pub item: &'a str,
    pub users: u32,
    pub trend: f64,
    pub repeat_rate: f64,
    pub factor: f64,
}

pub fn factors(rows: &[FactorRow]) -> Result<RecordBatch> {
    let floats =
        |value: fn(&FactorRow) -> f64| Arc::new(Float64Array::from_iter_values(rows.iter().map(value))) as ArrayRef;
    table([
        (ITEM, texts(rows.iter().map(|row| row.item))),
        (USERS, Arc::new(arrow::array::Int64Array::from_iter_values(rows.iter().map(|row| row.users.into())))),
        (TREND, floats(|row| row.trend)),
        (FACTOR, floats(|row| row.factor)),
        (REPEAT_RATE, floats(|row| row.repeat_rate)),
    ])
}

/// Each statistic comes with its column's name, and has a value for each item.
pub fn item_statistics<'a>(
    items: impl Iterator<Item = &'a str>,
    statistics: impl Iterator<Item = (&'a str, Vec<f32>)>,
) -> Result<RecordBatch> {
    let columns =
        statistics.map(|(name, values)| (name, Arc::new(arrow::array::Float32Array::from(values)) as ArrayRef));
    table([(ITEM, texts(items))].into_iter().chain(columns))
}

/// One row per item and correlator; an item's rows lie together.
pub fn correlators_schema() -> Schema {
    let text = |name: &str| Field::new(name, DataType::Utf8, false);
    let number = |name: &str, data_type: DataType| Field::new(name, data_type, false);
    Schema::new(vec![
        text(ITEM),
        text(INDICATOR),
        text(CORRELATOR),
        number(COOCCURRENCES, DataType::Int64),
        number(LLR, DataType::Float64),
        number(WEIGHT, DataType::Float64),
    ])
}

fn texts<T: AsRef<str>>(texts: impl IntoIterator<Item = T>) -> ArrayRef {
    Arc::new(StringArray::from_iter_values(texts))
}

/// An item of the catalogue, with one rank per ranking.
pub struct ItemRow<'a> {
    pub item: &'a str,
    pub state: Option<&'a ItemState>,
    pub ranks: Vec<Option<f64>>,
}

pub fn items(rankings: &[&str], rows: &[ItemRow]) -> Result<RecordBatch> {
    let properties = |row: &ItemRow| {
        let mut text = Vec::with_capacity(256);
        serde_json::Serializer::new(&mut text).collect_map(row.state.into_iter().flat_map(ItemState::iter))?;
        anyhow::Ok(String::from_utf8(text)?)
    };
    let properties: Vec<String> = rows.iter().map(properties).collect::<Result<_>>()?;
    let ranks = rankings
        .iter()
        .enumerate()
        .map(|(at, name)| (*name, Arc::new(Float64Array::from_iter(rows.iter().map(|row| row.ranks[at]))) as ArrayRef));
    let leading = [(ITEM, texts(rows.iter().map(|row| row.item))), (PROPERTIES, texts(properties))];
    table(leading.into_iter().chain(ranks))
}

/// Every target, by kind and then in byte order. A target's row number is its column in the history files.
pub fn targets(rows: &[(&str, &str)]) -> Result<RecordBatch> {
    table([(INDICATOR, texts(rows.iter().map(|row| row.0))), (TARGET, texts(rows.iter().map(|row| row.1)))])
}

/// Each item's properties with the time of every change, so that late events still apply in order.
pub fn states(rows: &[(&String, &ItemState)]) -> Result<RecordBatch> {
    let states: Vec<String> = rows.iter().map(|row| serde_json::to_string(row.1)).collect::<Result<_, _>>()?;
    table([(ITEM, texts(rows.iter().map(|row| row.0))), (STATE, texts(states))])
}

pub fn text_column<'a>(batch: &'a RecordBatch, name: &str) -> Result<&'a StringViewArray> {
    batch
        .column_by_name(name)
        .and_then(|array| array.as_string_view_opt())
        .with_context(|| format!("no text column {name}"))
}

pub fn number_column<'a, T: ArrowPrimitiveType>(batch: &'a RecordBatch, name: &str) -> Result<&'a PrimitiveArray<T>> {
    batch
        .column_by_name(name)
        .and_then(|array| array.as_primitive_opt())
        .with_context(|| format!("no number column {name}"))
}
