//! Other tools' column types as ours.

use crate::error::quoted;
use crate::{bad_input, refuse, time};
use anyhow::Result;
use arrow::array::{Array, ArrayRef, AsArray, StringViewArray, TimestampMillisecondArray};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{DataType, Field, Float64Type};
use arrow::json::writer::{EncoderOptions, make_encoder};
use std::sync::Arc;

fn strict_cast(array: &ArrayRef, to: &DataType) -> Result<ArrayRef> {
    let strict = CastOptions { safe: false, ..Default::default() };
    cast_with_options(array, to, &strict)
        .map_err(|error| bad_input!("cannot read {} values: {error}", array.data_type()))
}

/// Any scalar column as string views.
pub fn ids_as_text(array: &ArrayRef) -> Result<ArrayRef> {
    match array.data_type() {
        DataType::Utf8View => Ok(array.clone()),
        // A data frame turns whole numbers into floats when one is missing; 7.0 is then the id 7.
        DataType::Float64 => {
            let text = |number: Option<f64>| number.filter(|number| !number.is_nan()).map(|number| number.to_string());
            Ok(Arc::new(StringViewArray::from_iter(array.as_primitive::<Float64Type>().iter().map(text))))
        }
        DataType::FixedSizeBinary(16) => {
            let text = |bytes: Option<&[u8]>| Some(uuid::Uuid::from_slice(bytes?).ok()?.to_string());
            Ok(Arc::new(StringViewArray::from_iter(array.as_fixed_size_binary().iter().map(text))))
        }
        nested if nested.is_nested() => refuse!("expected text or whole numbers, not {nested}"),
        _ => strict_cast(&strict_cast(array, &DataType::Utf8)?, &DataType::Utf8View),
    }
}

/// Structs, maps and lists as JSON text; other columns as their own text.
pub fn json_text(array: &ArrayRef) -> Result<ArrayRef> {
    if !array.data_type().is_nested() {
        return ids_as_text(array);
    }
    let (field, options) = (Arc::new(Field::new("", array.data_type().clone(), true)), EncoderOptions::default());
    let mut encoder =
        make_encoder(&field, array, &options).map_err(|error| bad_input!("cannot be read as JSON: {error}"))?;
    let texts = (0..array.len()).map(|row| {
        let mut text = Vec::new();
        array.is_valid(row).then(|| {
            encoder.encode(row, &mut text);
            String::from_utf8_lossy(&text).into_owned()
        })
    });
    Ok(Arc::new(StringViewArray::from_iter(texts)))
}

/// Timestamps, dates, ISO text or epoch numbers as milliseconds in UTC.
pub fn times_as_millis(array: &ArrayRef, first_row: u64) -> Result<ArrayRef> {
    if matches!(array.data_type(), DataType::Timestamp(..) | DataType::Date32 | DataType::Date64 | DataType::Null) {
        // Parquet's times count from 1970 in UTC with or without a zone, so the zone is only relabelled.
        let plain = strict_cast(array, &DataType::Timestamp(arrow::datatypes::TimeUnit::Millisecond, None))?;
        let millis: &TimestampMillisecondArray = plain.as_primitive();
        return Ok(Arc::new(millis.clone().with_timezone("UTC")));
    }
    let texts = ids_as_text(array)?;
    let times = texts.as_string_view().iter().zip(first_row + 1..).map(|(text, row)| {
        let Some(text) = text.filter(|text| !text.is_empty()) else { return Ok(None) };
        let time = text.parse().map_or_else(|_| time::parse_iso(text), time::from_epoch);
        time.map(Some)
            .ok_or_else(|| bad_input!("row {row}: {} is not a time such as 2025-01-31T12:00:00Z", quoted(text)))
    });
    Ok(Arc::new(times.collect::<Result<TimestampMillisecondArray>>()?.with_timezone("UTC")))
}
