//! Lets DataFusion read a table whose reader blocks, and hands over its batches one by one.

use anyhow::anyhow;
use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use crossrec_dataflow::to_datafusion;
use datafusion::catalog::{Session, TableProvider};
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::logical_expr::{Expr, TableProviderFilterPushDown, TableType};
use datafusion::physical_plan::stream::RecordBatchReceiverStreamBuilder;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use datafusion::physical_plan::{ExecutionPlan, SendableRecordBatchStream};
use std::sync::Arc;

pub type Emit<'a> = &'a mut dyn FnMut(RecordBatch) -> anyhow::Result<()>;
/// Reads the columns of the schema. It may leave out rows that fail the filters, and need not.
type Read = dyn Fn(&SchemaRef, &[Expr], Emit) -> anyhow::Result<()> + Send + Sync;

#[derive(Clone)]
pub struct Provider {
    schema: SchemaRef,
    filters: Vec<Expr>,
    read: Arc<Read>,
}

impl Provider {
    pub fn new(
        schema: SchemaRef,
        read: impl Fn(&SchemaRef, &[Expr], Emit) -> anyhow::Result<()> + Send + Sync + 'static,
    ) -> Self {
        Self { schema, filters: Vec::new(), read: Arc::new(read) }
    }
}

impl std::fmt::Debug for Provider {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.write_str("a source's table")
    }
}

#[async_trait]
impl TableProvider for Provider {
    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    fn supports_filters_pushdown(&self, filters: &[&Expr]) -> Result<Vec<TableProviderFilterPushDown>> {
        Ok(vec![TableProviderFilterPushDown::Inexact; filters.len()])
    }

    async fn scan(
        &self,
        _: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        _: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let schema =
            projection.map_or(Ok(self.schema.clone()), |columns| self.schema.project(columns).map(Arc::new))?;
        let scan = Self { schema: schema.clone(), filters: filters.to_vec(), read: self.read.clone() };
        Ok(Arc::new(StreamingTableExec::try_new(schema, vec![Arc::new(scan)], None, [], false, None)?))
    }
}

impl PartitionStream for Provider {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let mut stream = RecordBatchReceiverStreamBuilder::new(self.schema.clone(), 2);
        let sender = stream.tx();
        let Self { schema, filters, read } = self.clone();
        stream.spawn_blocking(move || {
            let mut emit =
                |batch: RecordBatch| sender.blocking_send(Ok(batch)).map_err(|_| anyhow!("the query has ended"));
            read(&schema, &filters, &mut emit).map_err(to_datafusion)
        });
        stream.build()
    }
}
