//! DataFusion, set up for the SQL that users write over files and Delta tables.

use super::functions::Functions;
use super::operators::TextOperands;
use super::provider::Provider;
use super::row_query::RowQuery;
use super::spool::Spool;
use crate::cells::texts::json_field;
use crate::options::ReadOptions;
use crate::read::batches::batch_of;
use crate::read::input::Input;
use anyhow::Result;
use arrow::datatypes::{DataType, Field, FieldRef, Fields, Schema, TimeUnit};
use crossrec_base::error::{quoted, quoted_list};
use crossrec_base::require;
use crossrec_base::time::Millis;
use crossrec_dataflow::functions::Extensions;
use crossrec_dataflow::resources::Resources;
use crossrec_dataflow::{from_users_query, session};
use crossrec_store::block_on;
use datafusion::common::{Column, ScalarValue, TableReference};
use datafusion::execution::FunctionRegistry;
use datafusion::execution::SessionStateBuilder;
use datafusion::physical_plan::execute_stream;
use datafusion::physical_planner::DefaultPhysicalPlanner;
use datafusion::prelude::{DataFrame, Expr, SessionContext, lit};
use futures::TryStreamExt;
use itertools::Itertools;
use std::path::Path;
use std::sync::Arc;

/// `$since` is the start of 1900 when all rows are wanted. Every database can compare its times with that.
pub const EARLIEST: Millis = -2_208_988_800_000;
/// A chunk is one batch.
const BATCH_ROWS: usize = 128 << 10;

pub struct SqlSession(SessionContext);

fn timestamp(time: Millis) -> ScalarValue {
    ScalarValue::TimestampMillisecond(Some(time), Some("UTC".into()))
}

/// What `->` gives is of no one type, so it becomes JSON text.
fn is_json(field: &Field) -> bool {
    matches!(field.data_type(), DataType::Union(..))
}

/// The query with plain types, and whether each of its columns holds JSON.
fn with_json_as_text(frame: DataFrame) -> Result<(DataFrame, Vec<bool>)> {
    let as_text = datafusion_functions_json::udfs::json_union_to_text_udf();
    let column = |(table, field): (Option<&TableReference>, &FieldRef)| match Expr::Column(Column::from((table, field)))
    {
        column if is_json(field) => as_text.call(vec![column]).alias(field.name()),
        column => column,
    };
    let marks = frame.schema().fields().iter().map(|field| is_json(field)).collect();
    let columns = frame.schema().iter().map(column).collect_vec();
    Ok((frame.select(columns).map_err(from_users_query)?, marks))
}

fn marked(fields: &Fields, marks: &[bool]) -> Fields {
    let own = |(field, &is_json): (&FieldRef, &bool)| match is_json {
        true => json_field(field.name()),
        false => Field::new(field.name(), field.data_type().clone(), true),
    };
    fields.iter().zip(marks).map(own).collect()
}

impl SqlSession {
    /// With one partition, the rows keep the order that they have in the files.
    pub fn new(options: &ReadOptions, resources: &Resources) -> Result<Self> {
        let resources = Resources { partitions: 1, ..resources.clone() };
        Self::with_functions(session::local(&Extensions::default(), &resources, session::config_for_users())?, options)
    }

    /// For queries that take each row alone, and so need no limit on memory.
    pub fn for_rows(options: &ReadOptions) -> Result<Self> {
        Self::with_functions(
            SessionContext::new_with_config(session::config_for_users().with_target_partitions(1)),
            options,
        )
    }

    fn with_functions(mut session: SessionContext, options: &ReadOptions) -> Result<Self> {
        datafusion_functions_json::register_all(&mut session)?;
        let functions = Functions::new(options);
        for function in functions.all() {
            session.register_udf(function);
        }
        session.register_expr_planner(Arc::new(TextOperands(functions)))?;
        Ok(Self(session))
    }

    /// DataFusion would say of an unknown table only that it is not found.
    pub fn require_tables(&self, sql: &str, names: &[&str]) -> Result<()> {
        let statement = self.0.state().sql_to_statement(sql, &Default::default()).map_err(from_users_query)?;
        for table in self.0.state().resolve_table_references(&statement).map_err(from_users_query)? {
            let is_known = names.contains(&table.table()) || self.0.table_function(table.table()).is_ok();
            require!(
                is_known,
                "there is no table {}; the SQL can read {}",
                quoted(&table.to_string()),
                quoted_list(names)
            );
        }
        Ok(())
    }

    pub fn register(&self, name: &str, table: Provider) -> Result<()> {
        self.0.deregister_table(TableReference::bare(name))?;
        Ok(self.0.register_table(TableReference::bare(name), Arc::new(table)).map(drop)?)
    }

    fn plan(&self, sql: &str, since: Millis) -> Result<DataFrame> {
        let frame = block_on(session::read_only(&self.0, sql))?;
        frame.with_param_values(vec![("since", timestamp(since))]).map_err(from_users_query)
    }

    /// The query over a table with these columns, or `None` if it looks at several rows at once.
    pub fn row_query(&self, sql: &str, table: &str, fields: &Fields, keeps_filters: bool) -> Result<Option<RowQuery>> {
        self.register(table, Provider::new(Arc::new(Schema::new(fields.clone())), |_, _, _| Ok(())))?;
        let (frame, marks) = with_json_as_text(self.plan(sql, EARLIEST)?)?;
        let (mut state, plan) = frame.into_parts();
        let plan = state.optimize(&plan).map_err(from_users_query)?;
        *state.config_mut() = state.config().clone().with_batch_size(BATCH_ROWS);
        let mut query = RowQuery::new(state, plan, table, keeps_filters)?;
        if let Some(query) = &mut query {
            query.fields = marked(&query.fields, &marks);
        }
        Ok(query)
    }

    /// Runs the query into a temporary file. `window` names the result's column of times, whose older rows are not needed.
    pub fn spool(&self, sql: &str, since: Millis, window: Option<&str>, temp_dir: &Path) -> Result<Input> {
        let mut frame = self.plan(sql, since)?;
        // With this filter, a Delta table's old files stay unread.
        if let Some((table, field)) =
            window.and_then(|name| frame.schema().qualified_field_with_unqualified_name(name).ok())
            && matches!(field.data_type(), DataType::Timestamp(TimeUnit::Microsecond, _) | DataType::Date32)
        {
            let time = Expr::Column(Column::from((table, field)));
            let since = lit(timestamp(since).cast_to(field.data_type())?);
            frame = frame.filter(time.clone().gt_eq(since).or(time.is_null()))?;
        }
        let (frame, marks) = with_json_as_text(frame)?;
        let (state, plan) = frame.into_parts();
        // Only a join that sorts can spill, and DataFusion picks one only where it has several partitions.
        let sorting = SessionStateBuilder::new_from_existing(state.clone()).with_physical_optimizer_rules(Vec::new());
        let sorting = sorting
            .with_config(state.config().clone().with_target_partitions(2).with_create_default_catalog_and_schema(false))
            .build();
        session::runtime(1)?.block_on(async {
            let plan = sorting.create_physical_plan(&plan).await.map_err(from_users_query)?;
            let plan = DefaultPhysicalPlanner::default()
                .optimize_physical_plan(plan, &state, |_, _| {})
                .map_err(from_users_query)?;
            let mut batches = execute_stream(plan, state.task_ctx()).map_err(from_users_query)?;
            // A view of some texts would take all of its batch's texts into the file.
            let stored = |field: &FieldRef| match field.data_type() {
                DataType::Utf8View => Field::clone(field).with_data_type(DataType::Utf8),
                _ => Field::clone(field),
            };
            let schema =
                Arc::new(Schema::new(marked(batches.schema().fields(), &marks).iter().map(stored).collect_vec()));
            let mut spool = Spool::new(&schema, temp_dir)?;
            while let Some(batch) = batches.try_next().await.map_err(from_users_query)? {
                let arrays = batch.columns().iter().zip(schema.fields());
                let arrays =
                    arrays.map(|(array, field)| arrow::compute::cast(array, field.data_type())).try_collect()?;
                spool.add(&batch_of(schema.clone(), arrays, batch.num_rows())?)?;
            }
            spool.finish(super::spool::RESULT)
        })
    }
}
