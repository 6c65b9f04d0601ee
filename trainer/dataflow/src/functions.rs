//! A program's SQL functions and tables, registered the same way here, on the scheduler and on executors.

use super::job::{Job, Spec};
use crate::table::{TableReader, TableSpec};
use crate::to_datafusion;
use anyhow::{Context, Result};
use arrow::array::{Array, ArrayRef, AsArray, StringArray};
use arrow::datatypes::{DataType, Field, UInt32Type};
use datafusion::common::ScalarValue;
use datafusion::execution::{FunctionRegistry, SessionState};
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, ColumnarValue, ScalarUDF, Signature, SimpleAggregateUDF, SimpleScalarUDF, Volatility,
};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::sync::Arc;

/// Work that is done one block at a time, as `NAME($job, block)`. It writes files and returns a receipt.
/// Running a block twice does no harm.
pub trait Task: Spec {
    const NAME: &str;

    type Receipt: Serialize + DeserializeOwned;

    fn run(job: &Job<Self>, block: usize) -> Result<Self::Receipt>;
}

/// Takes in one partition's rows, as the aggregate `NAME($job, ...)`. The aggregate's value is all partitions' receipts.
pub trait Sink: Sized + Send + Sync + 'static {
    const NAME: &str;
    type Spec: Spec;
    type Receipt: Serialize + DeserializeOwned;

    fn new(job: Arc<Job<Self::Spec>>) -> Result<Self>;
    /// The arguments after the job.
    fn add(&mut self, columns: &[ArrayRef]) -> Result<()>;
    fn finish(self) -> Result<Self::Receipt>;
}

/// The arguments of a scalar function, for one batch.
pub struct Arguments<'a> {
    pub values: &'a [ColumnarValue],
    pub rows: usize,
}

/// All that a program adds to DataFusion.
#[derive(Debug, Default)]
pub struct Extensions {
    functions: Vec<Arc<ScalarUDF>>,
    aggregates: Vec<Arc<AggregateUDF>>,
    readers: Vec<TableReader>,
}

impl Extensions {
    pub fn add_function(
        &mut self,
        name: &str,
        returns: DataType,
        volatility: Volatility,
        body: fn(&Arguments) -> Result<ArrayRef>,
    ) {
        let call = move |values: &[ColumnarValue]| {
            let length =
                |value: &ColumnarValue| if let ColumnarValue::Array(array) = value { Some(array.len()) } else { None };
            let arguments = Arguments { values, rows: values.iter().find_map(length).unwrap_or(1) };
            body(&arguments).map(ColumnarValue::Array).map_err(to_datafusion)
        };
        let function =
            SimpleScalarUDF::new_with_signature(name, Signature::variadic_any(volatility), returns, Arc::new(call));
        self.functions.push(Arc::new(function.into()));
    }

    pub fn add_task<T: Task>(&mut self) {
        self.add_function(T::NAME, DataType::Utf8, Volatility::Volatile, run_task::<T>);
    }

    pub fn add_sink<S: Sink>(&mut self) {
        let aggregate = SimpleAggregateUDF::new_with_signature(
            S::NAME,
            Signature::variadic_any(Volatility::Volatile),
            DataType::Utf8,
            Arc::new(|_| Ok(Box::new(Receipts::<S> { sink: None, lines: String::new() }))),
            vec![Arc::new(Field::new("receipts", DataType::Utf8, true))],
        );
        self.aggregates.push(Arc::new(aggregate.into()));
    }

    pub fn add_table<T: TableSpec>(&mut self) {
        self.readers.push(TableReader::of::<T>());
    }

    pub(crate) fn reader(&self, name: &str) -> Option<TableReader> {
        self.readers.iter().copied().find(|reader| reader.name == name)
    }

    pub(crate) fn register(&self, state: &mut SessionState) -> datafusion::error::Result<()> {
        self.functions.iter().try_for_each(|function| state.register_udf(function.clone()).map(drop))?;
        self.aggregates.iter().try_for_each(|aggregate| state.register_udaf(aggregate.clone()).map(drop))
    }
}

/// The job that a function's first argument names.
pub fn job_of<T: Spec>(argument: &ColumnarValue) -> Result<Arc<Job<T>>> {
    let location = match argument {
        ColumnarValue::Scalar(scalar) => scalar.clone(),
        ColumnarValue::Array(array) => ScalarValue::try_from_array(array, 0)?,
    };
    Job::find(location.try_as_str().flatten().context("the first argument must be a job")?)
}

fn run_task<T: Task>(arguments: &Arguments) -> Result<ArrayRef> {
    let [job, blocks] = arguments.values else { anyhow::bail!("{} takes a job and a block", T::NAME) };
    let job = job_of::<T>(job)?;
    let blocks = blocks.to_array(arguments.rows)?;
    let run = |&block: &u32| Ok(serde_json::to_string(&(block, T::run(&job, block as usize)?))?);
    let blocks = blocks.as_primitive_opt::<UInt32Type>().context("blocks are numbered")?;
    let receipts: Vec<String> = blocks.values().iter().map(run).collect::<Result<_>>()?;
    Ok(Arc::new(StringArray::from(receipts)))
}

/// The state of a sink's aggregate: one line of JSON per finished partition.
struct Receipts<S> {
    sink: Option<S>,
    lines: String,
}

impl<S: Sink> Receipts<S> {
    fn add(&mut self, columns: &[ArrayRef]) -> Result<()> {
        if columns[0].is_empty() {
            return Ok(());
        }
        let sink = self.sink.take().map_or_else(|| S::new(job_of(&ColumnarValue::Array(columns[0].clone()))?), Ok)?;
        self.sink.insert(sink).add(&columns[1..])
    }

    fn finish(&mut self) -> Result<ScalarValue> {
        if let Some(sink) = self.sink.take() {
            self.lines += &(serde_json::to_string(&sink.finish()?)? + "\n");
        }
        Ok(self.lines.as_str().into())
    }
}

impl<S: Sink> std::fmt::Debug for Receipts<S> {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.write_str(S::NAME)
    }
}

impl<S: Sink> Accumulator for Receipts<S> {
    fn update_batch(&mut self, columns: &[ArrayRef]) -> datafusion::error::Result<()> {
        self.add(columns).map_err(to_datafusion)
    }

    fn merge_batch(&mut self, states: &[ArrayRef]) -> datafusion::error::Result<()> {
        self.lines.extend(states[0].as_string::<i32>().iter().flatten());
        Ok(())
    }

    fn state(&mut self) -> datafusion::error::Result<Vec<ScalarValue>> {
        Ok(vec![self.evaluate()?])
    }

    fn evaluate(&mut self) -> datafusion::error::Result<ScalarValue> {
        self.finish().map_err(to_datafusion)
    }

    /// A sink's buffers come out of the tasks' share of memory, not out of DataFusion's pool.
    fn size(&self) -> usize {
        size_of::<Self>() + self.lines.capacity()
    }
}
