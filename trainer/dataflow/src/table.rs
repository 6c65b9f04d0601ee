//! The tables that stages select from.
//!
//! Ballista can deal out the partitions of only its own kinds of scan. So every table here is an in-memory list of
//! partition numbers, which it can deal out, under an operator that turns each number into that partition's rows.

use crate::job::{Job, Spec};
use crate::to_datafusion;
use arrow::array::{AsArray, RecordBatch, UInt32Array};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef, UInt32Type};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::datasource::memory::MemorySourceConfig;
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::logical_expr::{Expr, TableType};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExpr};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning, PlanProperties,
    SendableRecordBatchStream,
};
use futures::{StreamExt, TryStreamExt};

use std::sync::Arc;

pub type BatchStream = Box<dyn Iterator<Item = anyhow::Result<RecordBatch>> + Send>;

/// The settings of a kind of table, and how one of its partitions is read.
pub trait TableSpec: Spec {
    const NAME: &str;

    /// `schema` holds the columns that the statement uses.
    fn read(job: Arc<Job<Self>>, partition: usize, schema: SchemaRef) -> anyhow::Result<BatchStream>;
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct TableReader {
    pub name: &'static str,
    read: fn(&str, usize, SchemaRef) -> anyhow::Result<BatchStream>,
}

impl TableReader {
    pub fn of<T: TableSpec>() -> Self {
        Self { name: T::NAME, read: |job, partition, schema| T::read(Job::find(job)?, partition, schema) }
    }
}

/// Where rows come from.
#[derive(Debug, Clone)]
pub(crate) struct RowSource {
    pub reader: TableReader,
    /// The location of the job that describes the rows.
    pub job: String,
}

impl RowSource {
    fn read(&self, partition: usize, schema: SchemaRef) -> anyhow::Result<BatchStream> {
        (self.reader.read)(&self.job, partition, schema)
    }
}

#[derive(Debug, Clone)]
pub struct SqlTable {
    /// Without one, the rows are the partition numbers themselves.
    pub(crate) source: Option<RowSource>,
    pub partitions: usize,
    pub schema: SchemaRef,
}

fn numbers_schema() -> SchemaRef {
    Arc::new(Schema::new(vec![Field::new("block", DataType::UInt32, false)]))
}

impl SqlTable {
    /// The job must be held for as long as the table is read.
    pub fn of<T: TableSpec>(job: &Job<T>, partitions: usize, schema: SchemaRef) -> Self {
        Self {
            source: Some(RowSource { reader: TableReader::of::<T>(), job: job.location().to_owned() }),
            partitions,
            schema,
        }
    }

    /// The numbers below `count`, each a partition of its own, so that any free thread or executor takes the next.
    pub fn blocks(count: usize) -> Self {
        Self { source: None, partitions: count, schema: numbers_schema() }
    }
}

#[async_trait]
impl TableProvider for SqlTable {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    async fn scan(
        &self,
        _: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let number = |number: u32| {
            Ok(vec![RecordBatch::try_new(numbers_schema(), vec![Arc::new(UInt32Array::from(vec![number]))])?])
        };
        let partitions: Vec<_> = (0..self.partitions.max(1) as u32).map(number).collect::<Result<_>>()?;
        let numbers = MemorySourceConfig::try_new_exec(&partitions, numbers_schema(), None)?;
        let Some(source) = self.source.clone() else { return Ok(numbers) };
        let schema =
            projection.map_or(Ok(self.schema.clone()), |columns| self.schema.project(columns).map(Arc::new))?;
        Ok(Arc::new(ReadExec::new(numbers, source, schema)))
    }
}

/// Turns each partition number of its input into that partition's rows.
#[derive(Debug)]
pub(crate) struct ReadExec {
    input: Arc<dyn ExecutionPlan>,
    pub source: RowSource,
    properties: Arc<PlanProperties>,
}

impl ReadExec {
    pub fn new(input: Arc<dyn ExecutionPlan>, source: RowSource, schema: SchemaRef) -> Self {
        let partitioning = Partitioning::UnknownPartitioning(input.output_partitioning().partition_count());
        let properties = PlanProperties::new(
            EquivalenceProperties::new(schema),
            partitioning,
            EmissionType::Incremental,
            Boundedness::Bounded,
        );
        Self { input, source, properties: Arc::new(properties) }
    }
}

impl DisplayAs for ReadExec {
    fn fmt_as(&self, _: DisplayFormatType, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(out, "ReadExec: {}", self.source.reader.name)
    }
}

impl ExecutionPlan for ReadExec {
    fn name(&self) -> &str {
        "ReadExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.input]
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&Arc<dyn PhysicalExpr>) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        Ok(Arc::new(Self::new(children[0].clone(), self.source.clone(), self.schema())))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let source = self.source.clone();
        let schema = self.schema();
        let expand = move |numbers: RecordBatch| {
            let numbers = numbers.column(0).as_primitive::<UInt32Type>().values().to_vec();
            let source = source.clone();
            let schema = schema.clone();
            let batches = numbers.into_iter().flat_map(move |number| {
                source
                    .read(number as usize, schema.clone())
                    .unwrap_or_else(|error| Box::new(std::iter::once(Err(error))))
            });
            // Yielding lets the operators downstream run, and lets a cancelled job stop.
            futures::stream::iter(batches).then(|batch| async {
                tokio::task::yield_now().await;
                batch.map_err(to_datafusion)
            })
        };
        let batches = self.input.execute(partition, context)?.map_ok(expand).try_flatten();
        Ok(Box::pin(RecordBatchStreamAdapter::new(self.schema(), batches)))
    }
}
