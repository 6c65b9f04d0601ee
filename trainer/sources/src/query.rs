//! Runs a source's SQL over files and Delta tables.

use crate::files::{self, FileTable};
use crate::provider::Provider;
use crate::spool::{RESULT, Spool};
use crate::{FetchRequest, Fetched, delta, functions, operators};
use anyhow::Result;
use arrow::datatypes::{DataType, Field, FieldRef, Schema, TimeUnit};
use crossrec_base::error::{quoted, quoted_list};
use crossrec_base::{refuse, require};
use crossrec_dataflow::functions::Extensions;
use crossrec_dataflow::resources::Resources;
use crossrec_dataflow::{from_users_query, session};
use crossrec_import::for_sql::batch_of;
use crossrec_import::input::Input;
use crossrec_import::{DELIMITER_KEY, JSON_MARK};
use crossrec_store::Store;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Column, ScalarValue, TableReference};
use datafusion::execution::FunctionRegistry;
use datafusion::logical_expr::{Expr, LogicalPlan, lit};
use datafusion::prelude::{DataFrame, SessionContext};
use futures::TryStreamExt;
use itertools::Itertools;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

struct SourceQuery<'a> {
    request: &'a FetchRequest<'a>,
    sql: String,
    session: SessionContext,
    runtime: tokio::runtime::Runtime,
    delimiter: Option<String>,
}

pub fn fetch(request: &FetchRequest, urls: &BTreeMap<&str, String>) -> Result<Fetched> {
    let mut fetched = Fetched::default();
    let mut deltas = Vec::new();
    let mut of_files = Vec::new();
    for (&name, url) in urls {
        let store = Store::open(&crossrec_store::locate(url, request.folder)?)?;
        if delta::is_delta_table(&store)? {
            deltas.push((name, delta::table(&store)?));
            continue;
        }
        let listed = files::list(url, request)?;
        fetched.files.extend(listed.iter().filter_map(|(_, mark)| *mark));
        of_files.push((name, url, files::unpack(listed, request.known_files, request)?));
    }
    if deltas.is_empty() && (request.sql.is_none() || of_files.iter().all(|(.., new)| new.is_empty())) {
        return Ok(Fetched { parts: of_files.into_iter().flat_map(|(.., new)| new).collect(), ..fetched });
    }
    fetched.are_results = true;
    fetched.is_whole = of_files.is_empty();
    let mut query = SourceQuery::new(request, urls)?;
    deltas.into_iter().try_for_each(|(name, table)| query.register(name, table))?;
    // Old exports need not be read again, unless the query looks at several rows at once or needs a column of theirs.
    if let ([(name, _, new)], 1) = (&mut of_files[..], urls.len())
        && let Some(parts) = query.run_for_each_file(name, std::mem::take(new))?
    {
        return Ok(Fetched { parts, ..fetched });
    }
    for (name, url, _) in of_files {
        let all = files::unpack(files::list(url, request)?, &BTreeSet::new(), request)?;
        let table = query.open(all)?;
        if table.files.schema.fields().is_empty() {
            require!(request.was_synced_before, "the table {} has no rows in {url}", quoted(name));
            return Ok(Fetched { files: BTreeSet::new(), ..fetched });
        }
        query.register(name, table.of_some(0..0))?;
        if urls.len() == 1 && is_row_by_row(query.plan()?.logical_plan()) {
            return Ok(Fetched { parts: query.run_for_each_of(name, &table)?, ..fetched });
        }
        query.register(name, table.without_overlaps(request)?)?;
    }
    Ok(Fetched { parts: vec![query.run(RESULT)?], ..fetched })
}

/// Whether each row of the result comes from one row of the table. It is then the same for each file alone.
fn is_row_by_row(plan: &LogicalPlan) -> bool {
    let visit = |node: &LogicalPlan| {
        use LogicalPlan::*;
        let is_plain = matches!(
            node,
            Projection(_) | Filter(_) | Unnest(_) | Union(_) | SubqueryAlias(_) | TableScan(_) | Sort(_)
        );
        Ok(if is_plain { TreeNodeRecursion::Continue } else { TreeNodeRecursion::Stop })
    };
    plan.apply_with_subqueries(visit).is_ok_and(|end| end != TreeNodeRecursion::Stop)
}

impl<'a> SourceQuery<'a> {
    fn new(request: &'a FetchRequest<'a>, urls: &BTreeMap<&str, String>) -> Result<Self> {
        // With one partition, the rows keep the order that they have in the files.
        let resources = Resources { partitions: 1, ..request.resources.clone() };
        let mut session = session::local(&Extensions::default(), &resources, session::config_for_users())?;
        datafusion_functions_json::register_all(&mut session)?;
        let functions = functions::Functions::new(request.options);
        for function in functions.all() {
            session.register_udf(function);
        }
        session.register_expr_planner(Arc::new(operators::TextOperands(functions)))?;
        let only = urls.keys().next().map(|name| crate::quote_for("", name)).unwrap_or_default();
        let sql = request.sql.clone().unwrap_or_else(|| format!("SELECT * FROM {only}"));
        let statement = session.state().sql_to_statement(&sql, &Default::default()).map_err(from_users_query)?;
        for table in session.state().resolve_table_references(&statement).map_err(from_users_query)? {
            if !urls.contains_key(table.table()) && session.table_function(table.table()).is_err() {
                refuse!(
                    "there is no table {}; the SQL can read {}",
                    quoted(&table.to_string()),
                    quoted_list(urls.keys())
                );
            }
        }
        Ok(Self { request, sql, session, runtime: session::runtime(1)?, delimiter: None })
    }

    fn open(&mut self, inputs: Vec<Input>) -> Result<Arc<FileTable>> {
        let table = FileTable::open(inputs, self.request)?;
        self.delimiter = self.delimiter.take().or(table.files.schema.metadata().get(DELIMITER_KEY).cloned());
        Ok(table)
    }

    fn register(&self, name: &str, table: Provider) -> Result<()> {
        self.session.deregister_table(TableReference::bare(name))?;
        Ok(self.session.register_table(TableReference::bare(name), Arc::new(table)).map(drop)?)
    }

    /// Gives `None` if the query cannot be run for these files alone.
    fn run_for_each_file(&mut self, name: &str, inputs: Vec<Input>) -> Result<Option<Vec<Input>>> {
        let table = self.open(inputs)?;
        self.register(name, table.of_some(0..0))?;
        let is_possible = self.plan().is_ok_and(|frame| is_row_by_row(frame.logical_plan()));
        is_possible.then(|| self.run_for_each_of(name, &table)).transpose()
    }

    fn run_for_each_of(&self, name: &str, table: &Arc<FileTable>) -> Result<Vec<Input>> {
        let of_file = |(place, input): (usize, &Input)| {
            self.register(name, table.of_some(place..place + 1))?;
            self.run(&format!("{RESULT} for {}", input.name))
        };
        table.files.inputs.iter().enumerate().map(of_file).collect()
    }

    fn plan(&self) -> Result<DataFrame> {
        let frame = self.runtime.block_on(session::read_only(&self.session, &self.sql))?;
        let since = ScalarValue::TimestampMillisecond(Some(self.request.since_or_earliest()), Some("UTC".into()));
        frame.with_param_values(vec![("since", since)]).map_err(from_users_query)
    }

    /// Leaves a Delta table's old files unread, and spells out what `->` gives, which is of no one type.
    fn refined(&self, mut frame: DataFrame) -> datafusion::error::Result<DataFrame> {
        let window = self.request.window().and_then(|(name, since)| {
            let (table, field) = frame.schema().qualified_field_with_unqualified_name(name).ok()?;
            let is_time = matches!(field.data_type(), DataType::Timestamp(TimeUnit::Microsecond, _) | DataType::Date32);
            let since = ScalarValue::TimestampMillisecond(Some(since), Some("UTC".into())).cast_to(field.data_type());
            let time = Expr::Column(Column::from((table, field)));
            if !is_time {
                return None;
            }
            since.ok().map(|since| time.clone().gt_eq(lit(since)).or(time.is_null()))
        });
        if let Some(window) = window {
            frame = frame.filter(window)?;
        }
        let as_text = datafusion_functions_json::udfs::json_union_to_text_udf();
        let column =
            |(table, field): (Option<&TableReference>, &FieldRef)| match Expr::Column(Column::from((table, field))) {
                column if matches!(field.data_type(), DataType::Union(..)) => {
                    as_text.call(vec![column]).alias(field.name())
                }
                column => column,
            };
        let columns = frame.schema().iter().map(column).collect_vec();
        frame.select(columns)
    }

    fn run(&self, name: &str) -> Result<Input> {
        let frame = self.plan()?;
        let is_json =
            frame.schema().fields().iter().map(|field| matches!(field.data_type(), DataType::Union(..))).collect_vec();
        self.runtime.block_on(async {
            let mut batches =
                self.refined(frame).map_err(from_users_query)?.execute_stream().await.map_err(from_users_query)?;
            // A view of some texts would take all of its batch's texts into the file.
            let stored = |(field, &is_json): (&FieldRef, &bool)| {
                let data_type =
                    if field.data_type() == &DataType::Utf8View { &DataType::Utf8 } else { field.data_type() };
                let mark = is_json.then(|| (JSON_MARK.0.to_owned(), JSON_MARK.1.to_owned()));
                Field::new(field.name(), data_type.clone(), true).with_metadata(mark.into_iter().collect())
            };
            let fields = batches.schema().fields().iter().zip(&is_json).map(stored).collect_vec();
            let notes = self.delimiter.iter().map(|delimiter| (DELIMITER_KEY.to_owned(), delimiter.clone()));
            let schema = Arc::new(Schema::new_with_metadata(fields, notes.collect()));
            let mut spool = Spool::new(&schema, &self.request.resources.temp_dir)?;
            while let Some(batch) = batches.try_next().await.map_err(from_users_query)? {
                let arrays = batch.columns().iter().zip(schema.fields());
                let arrays =
                    arrays.map(|(array, field)| arrow::compute::cast(array, field.data_type())).try_collect()?;
                spool.add(&batch_of(schema.clone(), arrays, batch.num_rows())?)?;
            }
            spool.finish(name)
        })
    }
}
