//! SQL functions for numbers, times and ids as people write them.

use crate::cells::names::is_placeholder;
use crate::cells::numbers;
use crate::cells::times::{TimeStyle, looks_like_date};
use crate::options::ReadOptions;
use anyhow::Result;
use arrow::array::{
    ArrayRef, AsArray, Float64Array, Int8Array, StringArray, StringViewArray, TimestampMillisecondArray,
};
use arrow::datatypes::{DataType, TimeUnit};
use crossrec_base::error::quoted;
use crossrec_base::time::Millis;
use crossrec_base::{bad_input, refuse, require};
use crossrec_dataflow::to_datafusion;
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

fn number(text: &str, mark: Option<&str>) -> Result<Option<f64>> {
    require!(
        matches!(mark, None | Some("." | ",")),
        "the decimal mark must be '.' or ',', not {}",
        quoted(mark.unwrap_or_default())
    );
    let number = numbers::amount(text, if mark == Some(",") { ',' } else { '.' });
    require!(
        mark.is_some() || !text.contains(',') || number == numbers::amount(text, ','),
        "{} may have a decimal mark or a thousands mark; write to_number(cell, ',') or to_number(cell, '.')",
        quoted(text)
    );
    Ok(number)
}

fn time(text: &str, format: Option<&str>) -> Result<Option<Millis>> {
    let open = |_| {
        bad_input!(
            "{} may have the day or the month first; write to_datetime(cell, 'dmy') or to_datetime(cell, 'mdy')",
            quoted(text)
        )
    };
    let style = match format {
        Some(format) => TimeStyle::given(format)?,
        None if let Some(time) = crossrec_base::time::parse_iso(text) => return Ok(Some(time)),
        None => TimeStyle::settle(None, std::iter::once(Ok((0, text.to_owned())))).map_err(open)?,
    };
    Ok(style.parse(text).ok())
}

/// Reads each filled cell of the first argument, in the style that the second or else `default` names.
/// `complaint` follows a cell that cannot be read. Without one, such a cell is null.
fn each<T, A: FromIterator<Option<T>>>(
    arguments: &[StringViewArray],
    default: Option<&str>,
    complaint: Option<&str>,
    read: fn(&str, Option<&str>) -> Result<Option<T>>,
) -> Result<A> {
    require!(arguments.len() <= 2, "this function takes a cell, and perhaps its format");
    let style = arguments.get(1).and_then(|styles| styles.iter().next().flatten()).or(default);
    let read = |cell: Option<&str>| {
        let Some(text) = cell.map(str::trim).filter(|text| !text.is_empty()) else { return Ok(None) };
        match (read(text, style)?, complaint) {
            (None, Some(complaint)) => refuse!("{} {complaint}", quoted(text)),
            (value, _) => Ok(value),
        }
    };
    arguments[0].iter().map(read).collect()
}

impl Functions {
    pub fn new(options: &ReadOptions) -> Self {
        // The lenient functions pass over what is no number or time at all, and still refuse what could be two.
        let to_number = |name: &str, complaint: Option<&'static str>| {
            let mark = options.decimal.clone();
            function(name, DataType::Float64, move |arguments| {
                Ok(Arc::new(each::<_, Float64Array>(arguments, mark.as_deref(), complaint, number)?))
            })
        };
        let to_datetime = |name: &str, complaint: Option<&'static str>| {
            let format = options.time_format.clone();
            function(name, DataType::Timestamp(TimeUnit::Millisecond, Some("UTC".into())), move |arguments| {
                let times: TimestampMillisecondArray = each(arguments, format.as_deref(), complaint, time)?;
                Ok(Arc::new(times.with_timezone("UTC")))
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
                let order = match (number(a, mark.as_deref())?, number(b, mark.as_deref())?) {
                    (Some(a), Some(b)) => a.total_cmp(&b),
                    _ if looks_like_date(a) && looks_like_date(b) => {
                        time(a, format.as_deref())?.cmp(&time(b, format.as_deref())?)
                    }
                    _ => a.cmp(b),
                };
                anyhow::Ok(order as i8)
            };
            let pairs = arguments[0].iter().zip(&arguments[1]).map(|(a, b)| a.zip(b).map(order).transpose());
            Ok(Arc::new(pairs.collect::<Result<Int8Array>>()?))
        });
        Self {
            to_number: to_number("to_number", Some("is not a number; try_to_number gives NULL for such a cell")),
            try_to_number: to_number("try_to_number", None),
            to_datetime: to_datetime(
                "to_datetime",
                Some("is not a time; give to_datetime its format, or use try_to_datetime for NULL"),
            ),
            try_to_datetime: to_datetime("try_to_datetime", None),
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
