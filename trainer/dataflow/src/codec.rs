//! Carries our table and its operator between client, scheduler and executors.

use crate::functions::Extensions;
use crate::table::{ReadExec, RowSource, SqlTable};
use arrow::datatypes::{Schema, SchemaRef};
use ballista_core::serde::BallistaPhysicalExtensionCodec;
use datafusion::catalog::TableProvider;
use datafusion::common::{TableReference, exec_datafusion_err, not_impl_err};
use datafusion::error::Result;
use datafusion::execution::TaskContext;
use datafusion::logical_expr::{Extension, LogicalPlan};
use datafusion::physical_plan::ExecutionPlan;
use datafusion_proto::logical_plan::LogicalExtensionCodec;
use datafusion_proto::physical_plan::{PhysicalExtensionCodec, PhysicalProtoConverterExtension};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::any::Any;
use std::sync::Arc;

/// Starts our operator's bytes; no protobuf message of Ballista's can start with a zero.
const OURS: &[u8] = b"\0crossrec";

fn encode(value: impl Serialize, out: &mut Vec<u8>) -> Result<()> {
    serde_json::to_writer(out, &value).map_err(|error| exec_datafusion_err!("cannot encode a plan: {error}"))
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    serde_json::from_slice(bytes).map_err(|error| exec_datafusion_err!("cannot decode a plan: {error}"))
}

/// A reader's name, and its job.
type EncodedSource = (String, String);

#[derive(Debug)]
pub struct Codec {
    ballista: BallistaPhysicalExtensionCodec,
    extensions: &'static Extensions,
}

impl Codec {
    pub fn new(extensions: &'static Extensions) -> Arc<Self> {
        Arc::new(Self { ballista: Default::default(), extensions })
    }

    fn source(&self, (name, job): EncodedSource) -> Result<RowSource> {
        let reader =
            self.extensions.reader(&name).ok_or_else(|| exec_datafusion_err!("no table {name} is registered"))?;
        Ok(RowSource { reader, job })
    }
}

fn encoded(source: &RowSource) -> EncodedSource {
    (source.reader.name.to_owned(), source.job.clone())
}

impl LogicalExtensionCodec for Codec {
    fn try_decode(&self, _: &[u8], _: &[LogicalPlan], _: &TaskContext) -> Result<Extension> {
        not_impl_err!("training has no logical extensions")
    }

    fn try_encode(&self, _: &Extension, _: &mut Vec<u8>) -> Result<()> {
        not_impl_err!("training has no logical extensions")
    }

    fn try_decode_table_provider(
        &self,
        bytes: &[u8],
        _: &TableReference,
        schema: SchemaRef,
        _: &TaskContext,
    ) -> Result<Arc<dyn TableProvider>> {
        let (source, partitions): (Option<EncodedSource>, _) = decode(bytes)?;
        Ok(Arc::new(SqlTable { source: source.map(|source| self.source(source)).transpose()?, partitions, schema }))
    }

    fn try_encode_table_provider(
        &self,
        name: &TableReference,
        table: Arc<dyn TableProvider>,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        match (table.as_ref() as &dyn Any).downcast_ref::<SqlTable>() {
            Some(table) => encode((table.source.as_ref().map(encoded), table.partitions), out),
            None => not_impl_err!("the table {name} is not one of training's"),
        }
    }
}

impl PhysicalExtensionCodec for Codec {
    fn try_decode(
        &self,
        bytes: &[u8],
        inputs: &[Arc<dyn ExecutionPlan>],
        context: &TaskContext,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let (Some(bytes), [input]) = (bytes.strip_prefix(OURS), inputs) else {
            return self.ballista.try_decode(bytes, inputs, context, converter);
        };
        let (source, schema): (EncodedSource, Vec<u8>) = decode(bytes)?;
        let schema: Schema = arrow::ipc::convert::try_schema_from_flatbuffer_bytes(&schema)?;
        Ok(Arc::new(ReadExec::new(input.clone(), self.source(source)?, Arc::new(schema))))
    }

    fn try_encode(
        &self,
        plan: Arc<dyn ExecutionPlan>,
        out: &mut Vec<u8>,
        converter: &dyn PhysicalProtoConverterExtension,
    ) -> Result<()> {
        let Some(read) = plan.downcast_ref::<ReadExec>() else { return self.ballista.try_encode(plan, out, converter) };
        let mut dictionaries = arrow::ipc::writer::DictionaryTracker::new(false);
        let schema = arrow::ipc::writer::IpcDataGenerator::default().schema_to_bytes_with_dictionary_tracker(
            &plan.schema(),
            &mut dictionaries,
            &Default::default(),
        );
        out.extend_from_slice(OURS);
        encode((encoded(&read.source), schema.ipc_message), out)
    }
}
