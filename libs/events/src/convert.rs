//! Other tools' column types as ours.

use anyhow::Result;
use arrow::array::{Array, ArrayRef, AsArray, StringViewArray, TimestampMillisecondArray};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{DataType, Field, FieldRef, Float64Type};
use arrow::error::ArrowError;
use arrow::json::writer::{Encoder, EncoderFactory, EncoderOptions, NullableEncoder, make_encoder};
use crossrec_base::error::quoted;
use crossrec_base::{bad_input, refuse, time};
use std::sync::Arc;

/// A converted column. Its unreadable rows hold nulls.
pub struct Converted {
    pub array: ArrayRef,
    pub unreadable: Vec<usize>,
    /// What is wrong with the first of them.
    pub cause: String,
}

impl Converted {
    pub fn whole(array: ArrayRef) -> Self {
        Self { array, unreadable: Vec::new(), cause: String::new() }
    }

    fn from_rows<T, A: Array + FromIterator<Option<T>> + 'static>(
        rows: impl Iterator<Item = Result<Option<T>, String>>,
        finish: impl FnOnce(A) -> A,
    ) -> Self {
        let mut unreadable = Vec::new();
        let mut first = None;
        let values = rows.enumerate().map(|(row, value)| {
            value.unwrap_or_else(|cause| {
                unreadable.push(row);
                first.get_or_insert(cause);
                None
            })
        });
        let array = Arc::new(finish(values.collect()));
        Self { array, unreadable, cause: first.unwrap_or_default() }
    }

    /// Refuses the first unreadable row. `first_row` is the number of rows before the column.
    pub fn strictly(self, first_row: u64) -> Result<ArrayRef> {
        match self.unreadable.first() {
            Some(&row) => refuse!("row {}: {}", first_row + row as u64 + 1, self.cause),
            None => Ok(self.array),
        }
    }
}

fn strict_cast(array: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    let strict = CastOptions { safe: false, ..Default::default() };
    cast_with_options(array, to, &strict)
        .map_err(|error| bad_input!("cannot read {} values: {error}", array.data_type()))
}

/// Bytes are text if they can be, and a UUID if there are 16.
fn bytes_as_text(bytes: &[u8], prefers_uuid: bool) -> Option<String> {
    match std::str::from_utf8(bytes) {
        Ok(text) if !prefers_uuid => Some(text.to_owned()),
        _ => Some(uuid::Uuid::from_slice(bytes).ok()?.to_string()),
    }
}

/// Converts any scalar column to text. A whole number gets the same text from every type.
pub fn ids_as_text(array: &ArrayRef) -> Result<Converted> {
    let texts = |rows: &mut dyn Iterator<Item = Result<Option<String>, String>>| {
        Converted::from_rows(rows, |texts: StringViewArray| texts)
    };
    Ok(match array.data_type() {
        DataType::Utf8View => Converted::whole(array.clone()),
        // A data frame turns whole numbers into floats when one is missing; 7.0 is then the id 7.
        float @ (DataType::Float32 | DataType::Float64) => {
            let numbers = strict_cast(array, &DataType::Float64)?;
            let plain = strict_cast(array, &DataType::Utf8)?;
            let exact = 2f64.powi(if float == &DataType::Float32 { 24 } else { 53 });
            let rows = numbers.as_primitive::<Float64Type>().iter().zip(plain.as_string::<i32>());
            texts(&mut rows.map(|(number, text)| match number.filter(|number| !number.is_nan()) {
                Some(number) if number.abs() > exact => {
                    Err(format!("the float {number:e} has lost digits; write ids as text or as integers"))
                }
                Some(number) if number.fract() == 0.0 => Ok(Some((number as i64).to_string())),
                number => Ok(number.and(text).map(str::to_owned)),
            }))
        }
        DataType::Decimal32(..) | DataType::Decimal64(..) | DataType::Decimal128(..) | DataType::Decimal256(..) => {
            let whole = |text: &str| {
                let number = text.split_once('.').filter(|(_, fraction)| fraction.bytes().all(|digit| digit == b'0'));
                number.map_or(text, |(whole, _)| whole).to_owned()
            };
            texts(&mut strict_cast(array, &DataType::Utf8)?.as_string::<i32>().iter().map(|text| Ok(text.map(whole))))
        }
        binary @ (DataType::Binary | DataType::FixedSizeBinary(_)) => {
            let prefers_uuid = binary == &DataType::FixedSizeBinary(16);
            let text =
                |bytes: &[u8]| bytes_as_text(bytes, prefers_uuid).ok_or_else(|| "its bytes are not UTF-8 text".into());
            let bytes = strict_cast(array, &DataType::Binary)?;
            texts(&mut bytes.as_binary::<i32>().iter().map(|bytes| bytes.map(text).transpose()))
        }
        nested if nested.is_nested() => refuse!("expected text or whole numbers, not {nested}"),
        _ => Converted::whole(strict_cast(&strict_cast(array, &DataType::Utf8)?, &DataType::Utf8View)?),
    })
}

/// Writes bytes as the text or the UUID that they are. Arrow would write them in hexadecimal.
#[derive(Debug)]
struct BytesAsText;

struct TextEncoder(ArrayRef);

impl Encoder for TextEncoder {
    fn encode(&mut self, row: usize, out: &mut Vec<u8>) {
        out.extend(serde_json::Value::from(self.0.as_string_view().value(row)).to_string().bytes());
    }
}

impl EncoderFactory for BytesAsText {
    fn make_default_encoder<'a>(
        &self,
        _: &'a FieldRef,
        array: &'a dyn Array,
        _: &'a EncoderOptions,
    ) -> Result<Option<NullableEncoder<'a>>, ArrowError> {
        let is_bytes = matches!(array.data_type(), DataType::Binary | DataType::FixedSizeBinary(_));
        let texts =
            is_bytes.then(|| ids_as_text(&array.slice(0, array.len())).and_then(|texts| texts.strictly(0)).ok());
        Ok(texts.flatten().map(|texts| NullableEncoder::new(Box::new(TextEncoder(texts)), array.nulls().cloned())))
    }
}

fn holds_variant(data_type: &DataType) -> bool {
    match data_type {
        DataType::Struct(fields) => {
            let is_bytes =
                |name: &str| fields.find(name).is_some_and(|(_, field)| field.data_type() == &DataType::Binary);
            (is_bytes("metadata") && is_bytes("value")) || fields.iter().any(|field| holds_variant(field.data_type()))
        }
        DataType::List(inner) | DataType::Map(inner, _) => holds_variant(inner.data_type()),
        _ => false,
    }
}

/// Structs, maps and lists as JSON text; other columns as their own text.
pub fn json_text(array: &ArrayRef) -> Result<ArrayRef> {
    if !array.data_type().is_nested() {
        return ids_as_text(array)?.strictly(0);
    }
    if holds_variant(array.data_type()) {
        refuse!("the type VARIANT cannot be read; write the column as JSON text or as a struct");
    }
    let field = Arc::new(Field::new("", array.data_type().clone(), true));
    let options = EncoderOptions::default().with_encoder_factory(Arc::new(BytesAsText));
    let mut encoder =
        make_encoder(&field, array, &options).map_err(|error| bad_input!("cannot be read as JSON: {error}"))?;
    let texts = (0..array.len()).map(|row| {
        let mut text = Vec::new();
        array.is_valid(row).then(|| {
            encoder.encode(row, &mut text);
            String::from_utf8_lossy(&text).into_owned()
        })
    });
    let texts = crossrec_base::error::contain_panic(|| StringViewArray::from_iter(texts));
    Ok(Arc::new(texts.ok_or_else(|| bad_input!("it holds a value that JSON cannot"))?))
}

/// Timestamps, dates, ISO text or epoch numbers as milliseconds in UTC.
pub fn times(array: &ArrayRef) -> Result<Converted> {
    let in_utc = |times: TimestampMillisecondArray| times.with_timezone("UTC");
    if matches!(array.data_type(), DataType::Timestamp(..) | DataType::Date32 | DataType::Date64 | DataType::Null) {
        // Parquet's times count from 1970 in UTC with or without a zone, so the zone is only relabelled.
        let plain = strict_cast(array, &DataType::Timestamp(arrow::datatypes::TimeUnit::Millisecond, None))?;
        let millis: &TimestampMillisecondArray = plain.as_primitive();
        if millis.values().iter().fold(true, |all, &time| all & time::valid(time).is_some()) {
            return Ok(Converted::whole(Arc::new(in_utc(millis.clone()))));
        }
        let valid = |time: i64| time::valid(time).ok_or_else(|| "the time is not within the years 0 to 9999".into());
        return Ok(Converted::from_rows(millis.iter().map(|time| time.map(valid).transpose()), in_utc));
    }
    let texts = if array.data_type().is_floating() {
        strict_cast(&strict_cast(array, &DataType::Utf8)?, &DataType::Utf8View)?
    } else {
        ids_as_text(array)?.strictly(0)?
    };
    let texts = || texts.as_string_view().iter().map(|text| text.filter(|text| !["", "NaN"].contains(text)));
    // As seconds since 1970, a column of numbers such as 20250131 would all fall in August of that year.
    let day = |text: &str| (text.len() == 8 && text.is_ascii()).then(|| time::parse_iso(&format!("{text}T000000")))?;
    let are_days =
        texts().flatten().all(|text| (text.starts_with("19") || text.starts_with("20")) && day(text).is_some());
    let read = |text: &str| {
        let time =
            if are_days { day(text) } else { text.parse().map_or_else(|_| time::parse_iso(text), time::from_epoch) };
        time.ok_or_else(|| format!("{} is not a time such as 2025-01-31T12:00:00Z", quoted(text)))
    };
    Ok(Converted::from_rows(texts().map(|text| text.map(read).transpose()), in_utc))
}
