//! Runs a query on each chunk of a table alone, where each row of its result comes from one row of the table.
//!
//! The chunks can then be taken side by side, and each row of the result still knows its line.

use crate::read::batches::batch_of;
use crate::read::table::Rows;
use anyhow::Result;
use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::{DataType, Field, Fields, Schema, SchemaRef};
use crossrec_dataflow::{from_users_query, to_datafusion};
use crossrec_store::block_on;
use datafusion::catalog::streaming::StreamingTable;
use datafusion::common::Column;
use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::datasource::provider_as_source;
use datafusion::execution::{SendableRecordBatchStream, SessionState, TaskContext};
use datafusion::logical_expr::{Expr, LogicalPlan, LogicalPlanBuilder, Projection};
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::PartitionStream;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, common};
use itertools::Itertools;
use std::sync::Arc;

const LINE: &str = "$line";

/// Reads some columns of the chunk that its task was given.
#[derive(Debug)]
struct ChunkScan {
    schema: SchemaRef,
    columns: Vec<usize>,
}

impl PartitionStream for ChunkScan {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, task: Arc<TaskContext>) -> SendableRecordBatchStream {
        let batch = task.session_config().get_extension::<Rows>().map(|rows| {
            let lines = Arc::new(rows.lines.clone()) as ArrayRef;
            let arrays = self.columns.iter().map(|&column| rows.columns[column].clone()).chain([lines]);
            batch_of(self.schema.clone(), arrays.collect(), rows.len()).map_err(to_datafusion)
        });
        Box::pin(RecordBatchStreamAdapter::new(self.schema.clone(), futures::stream::iter(batch)))
    }
}

pub struct RowQuery {
    plan: Arc<dyn ExecutionPlan>,
    state: SessionState,
    /// The table's columns that it reads.
    pub needed: Vec<usize>,
    pub fields: Fields,
    pub has_filter: bool,
}

fn is_row_by_row(plan: &LogicalPlan, table: &str) -> bool {
    let visit = |node: &LogicalPlan| {
        use LogicalPlan::*;
        let is_plain = match node {
            TableScan(scan) => scan.table_name.table() == table,
            Sort(sort) => sort.fetch.is_none(),
            _ => matches!(node, Projection(_) | Filter(_) | Unnest(_) | Union(_) | SubqueryAlias(_)),
        };
        Ok(if is_plain { TreeNodeRecursion::Continue } else { TreeNodeRecursion::Stop })
    };
    plan.apply_with_subqueries(visit).is_ok_and(|end| end != TreeNodeRecursion::Stop)
}

impl RowQuery {
    /// `None` if the query looks at several rows at once. The plan must have been optimised, so that it names only the
    /// columns that it needs.
    pub fn new(state: SessionState, plan: LogicalPlan, table: &str, keeps_filters: bool) -> Result<Option<Self>> {
        if !is_row_by_row(&plan, table) {
            return Ok(None);
        }
        let fields = plan.schema().fields().clone();
        let mut needed = Vec::new();
        let mut has_filter = false;
        let with_lines = plan.transform_up(|node| {
            has_filter |= matches!(node, LogicalPlan::Filter(_));
            Ok(Transformed::yes(match node {
                LogicalPlan::TableScan(scan) => {
                    let columns =
                        scan.projection.clone().unwrap_or_else(|| (0..scan.source.schema().fields().len()).collect());
                    let line = Arc::new(Field::new(LINE, DataType::UInt64, true));
                    let schema = Arc::new(Schema::new(
                        scan.projected_schema.fields().iter().cloned().chain([line]).collect_vec(),
                    ));
                    needed.extend(&columns);
                    let chunk = StreamingTable::try_new(schema.clone(), vec![Arc::new(ChunkScan { schema, columns })])?;
                    LogicalPlanBuilder::scan(scan.table_name, provider_as_source(Arc::new(chunk)), None)?.build()?
                }
                LogicalPlan::Projection(Projection { mut expr, input, .. }) => {
                    expr.push(Expr::Column(Column::from(input.schema().qualified_field_with_unqualified_name(LINE)?)));
                    LogicalPlan::Projection(Projection::try_new(expr, input)?)
                }
                LogicalPlan::Filter(filter) if !keeps_filters => Arc::unwrap_or_clone(filter.input),
                // Events count by their times, in whatever order they come.
                LogicalPlan::Sort(sort) => Arc::unwrap_or_clone(sort.input),
                other => other.recompute_schema()?,
            }))
        });
        let with_lines = with_lines.map_err(from_users_query)?.data;
        let plan =
            block_on(state.query_planner().create_physical_plan(&with_lines, &state)).map_err(from_users_query)?;
        Ok(Some(Self { plan, state, needed, fields, has_filter }))
    }

    pub fn run(&self, mut rows: Rows) -> Result<Rows> {
        let bad = std::mem::take(&mut rows.bad);
        let written = rows.written.take();
        let config = self.state.config().clone().with_extension(Arc::new(rows));
        let task =
            Arc::new(TaskContext::default().with_session_config(config).with_runtime(self.state.runtime_env().clone()));
        let mut batches = Vec::new();
        for partition in 0..self.plan.output_partitioning().partition_count() {
            let stream = self.plan.execute(partition, task.clone()).map_err(from_users_query)?;
            batches.extend(block_on(common::collect(stream)).map_err(from_users_query)?);
        }
        let mut columns = arrow::compute::concat_batches(&self.plan.schema(), &batches)?.columns().to_vec();
        let lines = columns.remove(self.fields.len()).as_primitive().clone();
        Ok(Rows { columns, lines, bad, written })
    }
}
