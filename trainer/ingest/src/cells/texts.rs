//! A column of any Arrow type, as text that keeps each value exactly.

use anyhow::Result;
use arrow::array::{Array, ArrayRef, AsArray, StringViewArray, StringViewBuilder};
use arrow::buffer::BooleanBuffer;
use arrow::compute::cast;
use arrow::datatypes::{ArrowPrimitiveType, DataType, Field, Float32Type, Float64Type, TimestampMillisecondType};
use crossrec_base::error::describe;
use crossrec_base::{refuse, time};
use crossrec_events::{Converted, ids_as_text, json_text, times};
use serde_json::value::RawValue;
use std::sync::Arc;

/// Google Analytics' word for a missing value, which is never meant as text.
const NOT_SET: &str = "(not set)";
/// Arrow's standard way to say that a column of text holds JSON.
const JSON_MARK: (&str, &str) = ("ARROW:extension:name", "arrow.json");

pub fn json_field(name: &str) -> Field {
    Field::new(name, DataType::Utf8, true).with_metadata([(JSON_MARK.0.to_owned(), JSON_MARK.1.to_owned())].into())
}

/// Whether the column's cells may be lists or objects.
pub fn holds_json(field: &Field) -> bool {
    field.data_type().is_nested() || field.metadata().get(JSON_MARK.0).is_some_and(|name| name == JSON_MARK.1)
}

pub fn is_time(data_type: &DataType) -> bool {
    matches!(data_type, DataType::Timestamp(..) | DataType::Date32 | DataType::Date64)
}

/// The elements of a JSON list, each as JSON text.
pub fn elements(json: &str) -> Option<Vec<&str>> {
    if !json.starts_with('[') || crossrec_base::json::check_nesting(json.as_bytes()).is_err() {
        return None;
    }
    Some(serde_json::from_str::<Vec<&RawValue>>(json).ok()?.into_iter().map(RawValue::get).collect())
}

/// The values within a list and within its lists, or else the value itself, each as JSON text.
pub fn leaves(json: &str) -> Vec<&str> {
    match elements(json) {
        Some(list) => list.into_iter().flat_map(leaves).collect(),
        None if ["", "null", "\"\"", "\"(not set)\""].contains(&json) => Vec::new(),
        None => vec![json],
    }
}

fn floats<T: ArrowPrimitiveType<Native: ToString + Into<f64>>>(array: &ArrayRef) -> Converted {
    let finite = array.as_primitive::<T>().iter().map(|number| number.filter(|&number| number.into().is_finite()));
    Converted::whole(Arc::new(StringViewArray::from_iter(finite.map(|number| Some(number?.to_string())))))
}

fn spelled(array: &ArrayRef) -> Result<Converted> {
    Ok(match array.data_type() {
        DataType::Utf8 | DataType::LargeUtf8 => Converted::whole(cast(array, &DataType::Utf8View)?),
        DataType::Dictionary(_, values) if values.is_string() => Converted::whole(cast(array, &DataType::Utf8View)?),
        DataType::Dictionary(_, values) => spelled(&cast(array, values)?)?,
        DataType::LargeBinary | DataType::BinaryView => spelled(&cast(array, &DataType::Binary)?)?,
        DataType::Float32 => floats::<Float32Type>(array),
        DataType::Float64 => floats::<Float64Type>(array),
        other if is_time(other) => {
            let times = times(array)?;
            let texts = times.array.as_primitive::<TimestampMillisecondType>().iter().map(|at| at.map(time::format));
            Converted { array: Arc::new(StringViewArray::from_iter(texts)), ..times }
        }
        other if other.is_nested() => Converted::whole(json_text(array)?),
        _ => ids_as_text(array)?,
    })
}

pub struct Texts {
    array: StringViewArray,
    /// Whether each cell is the JSON of a number, a boolean, a list or an object.
    is_typed: BooleanBuffer,
    unreadable: Vec<usize>,
    cause: String,
}

impl Texts {
    pub fn of(field: &Field, array: &ArrayRef) -> Self {
        let as_stored = Self::as_stored(array);
        if holds_json(field) { as_stored.without_quotes() } else { as_stored }
    }

    /// A float may have lost digits, and is then no id.
    pub fn of_ids(field: &Field, array: &ArrayRef) -> Self {
        if array.data_type().is_floating() { Self::new(array, ids_as_text(array)) } else { Self::of(field, array) }
    }

    /// In a column of JSON, a string keeps its quotes.
    pub fn as_stored(array: &ArrayRef) -> Self {
        Self::new(array, spelled(array))
    }

    fn new(array: &ArrayRef, converted: Result<Converted>) -> Self {
        let rows = array.len();
        let Converted { array: texts, unreadable, cause } = converted.unwrap_or_else(|error| Converted {
            array: Arc::new(StringViewArray::new_null(rows)),
            unreadable: (0..rows).collect(),
            cause: describe(&error),
        });
        let is_typed = array.data_type().is_numeric() || *array.data_type() == DataType::Boolean;
        let is_typed = if is_typed { BooleanBuffer::new_set(rows) } else { BooleanBuffer::new_unset(rows) };
        Self { array: texts.as_string_view().clone(), is_typed, unreadable, cause }
    }

    fn without_quotes(self) -> Self {
        let mut texts = StringViewBuilder::with_capacity(self.array.len());
        let is_typed = self.array.iter().map(|json| {
            let json = json.unwrap_or_default();
            match serde_json::from_str::<Option<String>>(json) {
                Ok(text) => texts.append_option(text),
                Err(_) => texts.append_value(json),
            }
            !json.starts_with('"') && serde_json::from_str::<&RawValue>(json).is_ok()
        });
        let is_typed = is_typed.collect();
        Self { array: texts.finish(), is_typed, ..self }
    }

    /// Empty for a cell that is blank or cannot be read.
    #[inline(always)]
    pub fn text(&self, row: usize) -> &str {
        let text = if self.array.is_null(row) { "" } else { self.array.value(row) };
        match text.as_bytes() {
            [..=b'(', ..] if text == NOT_SET || text.trim_ascii().is_empty() => "",
            _ => text,
        }
    }

    /// An error for a cell that cannot be read.
    #[inline]
    pub fn read(&self, row: usize) -> Result<&str> {
        if self.is_unreadable(row) {
            refuse!("{}", self.cause);
        }
        Ok(self.text(row))
    }

    #[inline]
    fn is_unreadable(&self, row: usize) -> bool {
        !self.unreadable.is_empty() && self.unreadable.binary_search(&row).is_ok()
    }

    #[inline]
    pub fn has(&self, row: usize) -> bool {
        !self.text(row).is_empty() || self.is_unreadable(row)
    }

    #[inline]
    pub fn is_typed(&self, row: usize) -> bool {
        self.is_typed.value(row)
    }

    pub fn iter(&self) -> impl Iterator<Item = &str> {
        (0..self.array.len()).map(|row| self.text(row))
    }

    /// Blank cells are null, and the others have no space around them.
    pub fn trimmed(&self) -> ArrayRef {
        Arc::new(StringViewArray::from_iter(self.iter().map(|text| Some(text.trim()).filter(|text| !text.is_empty()))))
    }

    /// The filled cells with their rows. A list gives each of its values.
    pub fn values(&self) -> impl Iterator<Item = (usize, String)> {
        let unquoted = |json: &str| serde_json::from_str(json).unwrap_or_else(|_| json.to_owned());
        self.iter().enumerate().filter(|(_, text)| !text.is_empty()).flat_map(move |(row, text)| {
            let values = if self.is_typed(row) {
                leaves(text).into_iter().map(unquoted).collect()
            } else {
                vec![text.to_owned()]
            };
            values.into_iter().map(move |value| (row, value))
        })
    }
}
