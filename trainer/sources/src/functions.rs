//! SQL functions for numbers, times and ids as people write them.

use anyhow::Result;
use arrow::array::{
    ArrayRef, AsArray, Float64Array, Int8Array, StringArray, StringViewArray, TimestampMillisecondArray,
};
use arrow::datatypes::{DataType, TimeUnit};
use crossrec_base::error::quoted;
use crossrec_base::time::Millis;
use crossrec_base::{bad_input, refuse, require};
use crossrec_dataflow::to_datafusion;
use crossrec_import::times::{TimeStyle, looks_like_date};
use crossrec_import::{ReadOptions, is_placeholder, numbers};
use datafusion::logical_expr::{ColumnarValue, ScalarUDF, Signature, SimpleScalarUDF, Volatility};
use itertools::Itertools;
use std::sync::Arc;

#[derive(Debug, Clone)]
pub struct Functions {
    pub to_number: ScalarUDF,
    pub try_to_number: ScalarUDF,
    pub to_datetime: ScalarUDF,
    try_to_datetime: ScalarUDF,
    first_id: ScalarUDF,
    /// Orders two texts as numbers or as times if both are such, and gives -1, 0 or 1.
    pub compare: ScalarUDF,
}

/// The body gets each argument as text, whatever its type.
fn function(
    name: &str,
    returns: DataType,
    body: impl Fn(&[StringViewArray]) -> Result<ArrayRef> + Send + Sync + 'static,
) -> ScalarUDF {
    let call = move |values: &[ColumnarValue]| {
        let text = |array: &ArrayRef| anyhow::Ok(crossrec_events::json_text(array)?.as_string_view().clone());
        let texts: Result<Vec<_>> = ColumnarValue::values_to_arrays(values)?.iter().map(text).collect();
        texts.and_then(|texts| body(&texts)).map(ColumnarValue::Array).map_err(to_datafusion)
    };
    SimpleScalarUDF::new_with_signature(name, Signature::variadic_any(Volatility::Immutable), returns, Arc::new(call))
        .into()
}

fn number(text: &str, mark: Option<&str>) -> Result<f64> {
    let [point, comma] = ['.', ','].map(|mark| numbers::amount(text, mark));
    match (mark, point.zip(comma)) {
        (_, None) => refuse!("{} is not a number; try_to_number gives NULL for such a cell", quoted(text)),
        (None, Some((point, comma))) if point != comma && text.contains(',') => {
            refuse!(
                "{} may have a decimal mark or a thousands mark; write to_number(cell, ',') or to_number(cell, '.')",
                quoted(text)
            )
        }
        (None | Some("."), Some((point, _))) => Ok(point),
        (Some(","), Some((_, comma))) => Ok(comma),
        (Some(other), _) => refuse!("the decimal mark must be '.' or ',', not {}", quoted(other)),
    }
}

fn time(text: &str, format: Option<&str>) -> Result<Millis> {
    let style = TimeStyle::settle(format, std::iter::once(Ok((0, text.to_owned())))).map_err(|error| match format {
        Some(_) => error,
        None => bad_input!(
            "{} may have the day or the month first; write to_datetime(cell, 'dmy') or to_datetime(cell, 'mdy')",
            quoted(text)
        ),
    });
    style?.parse(text).map_err(|_| {
        bad_input!("{} is not a time; give to_datetime its format, or use try_to_datetime for NULL", quoted(text))
    })
}

/// Reads each filled cell of the first argument, in the style that the second or else `default` names.
fn each<T, A: FromIterator<Option<T>>>(
    arguments: &[StringViewArray],
    default: Option<&str>,
    is_readable: impl Fn(&str) -> bool,
    read: fn(&str, Option<&str>) -> Result<T>,
) -> Result<A> {
    require!(arguments.len() <= 2, "this function takes a cell, and perhaps its format");
    let style = arguments.get(1).and_then(|styles| styles.iter().next().flatten()).or(default);
    let cells =
        arguments[0].iter().map(|cell| cell.map(str::trim).filter(|text| !text.is_empty() && is_readable(text)));
    cells.map(|cell| cell.map(|text| read(text, style)).transpose()).collect()
}

impl Functions {
    pub fn new(options: &ReadOptions) -> Self {
        // The lenient functions pass over what is no number or time at all, and still refuse what could be two.
        let to_number = |name: &str, is_lenient: bool| {
            let mark = options.decimal.clone();
            function(name, DataType::Float64, move |arguments| {
                let is_readable = |text: &str| !is_lenient || numbers::amount(text, '.').is_some();
                Ok(Arc::new(each::<_, Float64Array>(arguments, mark.as_deref(), is_readable, number)?))
            })
        };
        let to_datetime = |name: &str, is_lenient: bool| {
            let format = options.time_format.clone();
            function(name, DataType::Timestamp(TimeUnit::Millisecond, Some("UTC".into())), move |arguments| {
                let given = arguments.get(1).and_then(|formats| formats.iter().next().flatten()).or(format.as_deref());
                let is_readable =
                    |text: &str| !is_lenient || time(text, given).is_ok() || (given.is_none() && looks_like_date(text));
                Ok(Arc::new(
                    each::<_, TimestampMillisecondArray>(arguments, given, is_readable, time)?.with_timezone("UTC"),
                ))
            })
        };
        let first_id = function("first_id", DataType::Utf8, |arguments| {
            let mut columns = arguments.iter().map(StringViewArray::iter).collect_vec();
            let ids = arguments[0].iter().map(|_| {
                let cells = columns.iter_mut().filter_map(|column| column.next().flatten());
                let filled = cells.filter(|id| !id.trim().is_empty()).collect_vec();
                filled.iter().find(|id| !is_placeholder(numbers::whole_id(id))).or(filled.first()).copied()
            });
            Ok(Arc::new(StringArray::from_iter(ids)))
        });
        let mark = options.decimal.clone();
        let format = options.time_format.clone();
        let compare = function("compare_as_written", DataType::Int8, move |arguments| {
            let order = |(a, b): (&str, &str)| {
                let both = |test: fn(&str) -> bool| test(a) && test(b);
                anyhow::Ok(if both(|text| numbers::amount(text, '.').is_some()) {
                    number(a, mark.as_deref())?.total_cmp(&number(b, mark.as_deref())?)
                } else if both(looks_like_date) {
                    time(a, format.as_deref())?.cmp(&time(b, format.as_deref())?)
                } else {
                    a.cmp(b)
                } as i8)
            };
            let pairs = arguments[0].iter().zip(&arguments[1]).map(|(a, b)| a.zip(b).map(order).transpose());
            Ok(Arc::new(pairs.collect::<Result<Int8Array>>()?))
        });
        Self {
            to_number: to_number("to_number", false),
            try_to_number: to_number("try_to_number", true),
            to_datetime: to_datetime("to_datetime", false),
            try_to_datetime: to_datetime("try_to_datetime", true),
            first_id,
            compare,
        }
    }

    /// Those that a query may call by name.
    pub fn all(&self) -> [ScalarUDF; 5] {
        [&self.to_number, &self.try_to_number, &self.to_datetime, &self.try_to_datetime, &self.first_id]
            .map(ScalarUDF::clone)
    }
}
