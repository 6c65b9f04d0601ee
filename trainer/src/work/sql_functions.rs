//! SQL functions that belong to no stage.

use anyhow::{Result, ensure};
use arrow::array::{Array, ArrayRef, AsArray, Float64Array, Int64Array, UInt64Array};
use arrow::datatypes::{DataType, Int64Type};
use crossrec_dataflow::functions::{Arguments, Extensions};
use crossrec_kernel::{llr, sampling};
use datafusion::logical_expr::{ColumnarValue, Volatility};
use std::sync::Arc;

pub fn register(extensions: &mut Extensions) {
    extensions.add_function("llr", DataType::Float64, Volatility::Immutable, llr_of_counts);
    extensions.add_function("shuffled", DataType::UInt64, Volatility::Immutable, shuffled);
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
        let count = |at: usize| u32::try_from(columns[at].value(row)).ok().filter(|_| columns[at].is_valid(row));
        let (both, na, nb, n) = (count(0)?, count(1)?, count(2)?, count(3)?);
        llr::is_table(both, na, nb, n).then(|| llr::llr(both, na, nb, n))
    };
    Ok(Arc::new(Float64Array::from_iter((0..arguments.rows).map(ratio))))
}

/// `shuffled(x)`: a hash, for a repeatable sample.
fn shuffled(arguments: &Arguments) -> Result<ArrayRef> {
    let hashes: UInt64Array = integers(arguments)?[0].unary(|number| sampling::mix(number as u64, 0));
    Ok(Arc::new(hashes))
}
