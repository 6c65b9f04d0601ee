//! SQL functions that belong to no stage.

use anyhow::{Context, Result, ensure};
use arrow::array::{Array, ArrayRef, AsArray, Float32Array, Float64Array, Int64Array, UInt64Array};
use arrow::datatypes::{DataType, Float32Type, Int64Type};
use crossrec_dataflow::functions::{Arguments, Extensions};
use crossrec_kernel::{llr, sampling};
use datafusion::logical_expr::{ColumnarValue, Volatility};
use std::sync::Arc;

pub fn register(extensions: &mut Extensions) {
    extensions.add_function("llr", DataType::Float64, Volatility::Immutable, llr_of_counts);
    extensions.add_function("shuffled", DataType::UInt64, Volatility::Immutable, shuffled);
    extensions.add_function("sum_in_order", DataType::Float32, Volatility::Immutable, sum_in_order);
}

fn integers(arguments: &Arguments) -> Result<Vec<Int64Array>> {
    let integer = |argument: &ColumnarValue| {
        Ok(arrow::compute::cast(&argument.to_array(arguments.rows)?, &DataType::Int64)?
            .as_primitive::<Int64Type>()
            .clone())
    };
    arguments.values.iter().map(integer).collect()
}

/// `llr(c, na, nb, n)`: null unless the counts can come from one table.
fn llr_of_counts(arguments: &Arguments) -> Result<ArrayRef> {
    let columns = integers(arguments)?;
    ensure!(columns.len() == 4, "llr takes four counts: llr(both, a, b, users)");
    let ratio = |row: usize| {
        let count =
            |at: usize| if columns[at].is_valid(row) { u32::try_from(columns[at].value(row)).ok() } else { None };
        let both = count(0)?;
        let na = count(1)?;
        let nb = count(2)?;
        let n = count(3)?;
        llr::is_table(both, na, nb, n).then(|| llr::llr(both, na, nb, n))
    };
    Ok(Arc::new(Float64Array::from_iter((0..arguments.rows).map(ratio))))
}

/// `shuffled(x)`: a hash, for a repeatable sample.
fn shuffled(arguments: &Arguments) -> Result<ArrayRef> {
    let hashes: UInt64Array = integers(arguments)?[0].unary(|number| sampling::mix(number as u64, 0));
    Ok(Arc::new(hashes))
}

/// `sum_in_order(list)` adds up a list of FLOATs from its start. SQL's own sum rounds differently from run to run.
fn sum_in_order(arguments: &Arguments) -> Result<ArrayRef> {
    let lists = arguments.values.first().map(|lists| lists.to_array(arguments.rows)).transpose()?;
    let lists = lists.as_ref().and_then(|lists| lists.as_list_opt::<i32>());
    let numbers = lists.and_then(|lists| lists.values().as_primitive_opt::<Float32Type>());
    let (lists, numbers) = lists.zip(numbers).context("sum_in_order takes a list of FLOATs")?;
    let sum = |ends: &[i32]| numbers.values()[ends[0] as usize..ends[1] as usize].iter().sum();
    Ok(Arc::new(Float32Array::from_iter_values(lists.value_offsets().windows(2).map(sum))))
}
