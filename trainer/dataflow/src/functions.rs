//! Our SQL functions, registered the same way here, on the scheduler and on executors.

use super::job::{Job, Spec};
use super::to_datafusion;
use crate::stages::{correlate, downsample, encode, join, thin, weigh, write};
use anyhow::{Context, Result, ensure};
use arrow::array::{Array, ArrayRef, AsArray, Float64Array, StringArray, UInt64Array};
use arrow::datatypes::{DataType, Int64Type, UInt32Type};
use crossrec_kernel::{llr, sampling};
use datafusion::common::ScalarValue;
use datafusion::execution::{FunctionRegistry, SessionState};
use datafusion::logical_expr::function::AccumulatorArgs;
use datafusion::logical_expr::{
    Accumulator, AggregateUDF, AggregateUDFImpl, ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl,
    Signature, Volatility,
};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

/// Work that is done one block at a time, as `NAME($job, block)`. It writes files and returns a receipt.
/// Running a block twice does no harm.
pub trait Task: Spec {
    const NAME: &str;
    const SQL: &str;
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

pub fn register(state: &mut SessionState) -> datafusion::error::Result<()> {
    for function in [
        task::<downsample::Downsample>(),
        task::<thin::Thin>(),
        task::<correlate::Correlate>(),
        task::<weigh::Weigh>(),
        task::<write::Write>(),
        Function::of("target_column", DataType::UInt32, Volatility::Volatile, encode::target_column),
        Function::of("llr", DataType::Float64, Volatility::Immutable, llr_of_counts),
        Function::of("shuffled", DataType::UInt64, Volatility::Immutable, shuffled),
    ] {
        state.register_udf(Arc::new(ScalarUDF::from(function)))?;
    }
    for aggregate in [sink::<encode::SpillByUser>(), sink::<join::StoreCorrelators>()] {
        state.register_udaf(Arc::new(AggregateUDF::from(aggregate)))?;
    }
    Ok(())
}

/// The job that a function's first argument names.
pub fn job_of<T: Spec>(argument: &ColumnarValue) -> Result<Arc<Job<T>>> {
    let location = match argument {
        ColumnarValue::Scalar(scalar) => scalar.clone(),
        ColumnarValue::Array(array) => ScalarValue::try_from_array(array, 0)?,
    };
    Job::find(location.try_as_str().flatten().context("the first argument must be a job")?)
}

fn task<T: Task>() -> Function {
    Function::of(T::NAME, DataType::Utf8, Volatility::Volatile, |arguments| {
        let (job, blocks) = (job_of::<T>(&arguments.args[0])?, arguments.args[1].to_array(arguments.number_rows)?);
        let run = |&block: &u32| Ok(serde_json::to_string(&(block, T::run(&job, block as usize)?))?);
        let receipts: Vec<String> =
            blocks.as_primitive::<UInt32Type>().values().iter().map(run).collect::<Result<_>>()?;
        Ok(Arc::new(StringArray::from(receipts)))
    })
}

fn integers(arguments: &ScalarFunctionArgs) -> Result<Vec<arrow::array::Int64Array>> {
    let integer = |argument: &ColumnarValue| {
        Ok(arrow::compute::cast(&argument.to_array(arguments.number_rows)?, &DataType::Int64)?
            .as_primitive::<Int64Type>()
            .clone())
    };
    arguments.args.iter().map(integer).collect()
}

/// `llr(c, na, nb, n)`: null unless the counts can come from one table.
fn llr_of_counts(arguments: &ScalarFunctionArgs) -> Result<ArrayRef> {
    let columns = integers(arguments)?;
    ensure!(columns.len() == 4, "llr takes four counts: llr(both, a, b, users)");
    let ratio = |row: usize| {
        let count = |at: usize| u32::try_from(columns[at].value(row)).ok().filter(|_| columns[at].is_valid(row));
        let (both, na, nb, n) = (count(0)?, count(1)?, count(2)?, count(3)?);
        llr::is_table(both, na, nb, n).then(|| llr::llr(both, na, nb, n))
    };
    Ok(Arc::new(Float64Array::from_iter((0..arguments.number_rows).map(ratio))))
}

/// `shuffled(x)`: a hash, for a repeatable sample.
fn shuffled(arguments: &ScalarFunctionArgs) -> Result<ArrayRef> {
    let hashes: UInt64Array = integers(arguments)?[0].unary(|number| sampling::mix(number as u64, 0));
    Ok(Arc::new(hashes))
}

/// A function or an aggregate, known by its name.
#[derive(Debug)]
struct Named<F> {
    name: &'static str,
    signature: Signature,
    returns: DataType,
    body: F,
}

impl<F> PartialEq for Named<F> {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl<F> Eq for Named<F> {}

impl<F> Hash for Named<F> {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.name.hash(hasher);
    }
}

type Function = Named<fn(&ScalarFunctionArgs) -> Result<ArrayRef>>;
type Aggregate = Named<fn() -> Box<dyn Accumulator>>;

impl<F> Named<F> {
    fn of(name: &'static str, returns: DataType, volatility: Volatility, body: F) -> Self {
        Self { name, signature: Signature::variadic_any(volatility), returns, body }
    }
}

impl ScalarUDFImpl for Function {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> datafusion::error::Result<DataType> {
        Ok(self.returns.clone())
    }

    fn invoke_with_args(&self, arguments: ScalarFunctionArgs) -> datafusion::error::Result<ColumnarValue> {
        (self.body)(&arguments).map(ColumnarValue::Array).map_err(to_datafusion)
    }
}

impl AggregateUDFImpl for Aggregate {
    fn name(&self) -> &str {
        self.name
    }

    fn signature(&self) -> &Signature {
        &self.signature
    }

    fn return_type(&self, _: &[DataType]) -> datafusion::error::Result<DataType> {
        Ok(self.returns.clone())
    }

    fn accumulator(&self, _: AccumulatorArgs) -> datafusion::error::Result<Box<dyn Accumulator>> {
        Ok((self.body)())
    }
}

fn sink<S: Sink>() -> Aggregate {
    Aggregate::of(S::NAME, DataType::Utf8, Volatility::Volatile, || {
        Box::new(Receipts::<S> { sink: None, lines: String::new() })
    })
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
