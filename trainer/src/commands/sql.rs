//! `trainer sql`: read-only SQL over the events and the current model.

use super::ConfigArgs;
use crate::stages::{EXTENSIONS, signals};
use crate::work::events_table::{EventScan, Inventory};
use crate::work::impressions_table::ImpressionScan;
use crate::work::share;
use anyhow::Result;
use arrow::array::{ArrayRef, AsArray, RecordBatch, RecordBatchOptions, StringArray};
use arrow::datatypes::{DataType, SchemaRef};
use crossrec_base::error::printable;
use crossrec_base::{bad_input, require};
use crossrec_dataflow::from_users_query;
use crossrec_dataflow::job::Job;
use crossrec_dataflow::session::{self, runtime};
use crossrec_dataflow::table::{BatchStream, SqlTable, TableSpec};
use crossrec_events::{Listing, Skipped};
use crossrec_schemas::model::StoredModel;
use crossrec_schemas::model::second_stage::ITEM_STATISTICS;
use crossrec_store::parquet::ParquetFile;
use crossrec_store::{FileInfo, Store};
use datafusion::prelude::SessionContext;
use futures::TryStreamExt;
use itertools::Itertools;
use serde::{Deserialize, Serialize};
use std::any::Any;
use std::io::{IsTerminal, Write};
use std::sync::Arc;

#[derive(Debug, Clone, Copy, clap::ValueEnum)]
enum Format {
    Table,
    /// Text that a spreadsheet would run as a formula gets an apostrophe in front
    Csv,
    /// One object per line
    Json,
    /// An Arrow stream, for other programs
    Arrow,
}

#[derive(Debug, clap::Args)]
pub struct SqlArgs {
    /// A SELECT over events, impressions and the model's tables, such as correlators, items, follows and bought_together
    query: String,
    #[arg(long, default_value = "table")]
    format: Format,
}

#[derive(Serialize, Deserialize)]
struct ModelTable {
    location: String,
    files: Vec<FileInfo>,
    partitions: usize,
}

impl TableSpec for ModelTable {
    const NAME: &str = "model";

    fn read(job: Arc<Job<Self>>, partition: usize, schema: SchemaRef) -> Result<BatchStream> {
        let spec = &job.spec;
        let store = Store::open(&spec.location)?;
        let files = spec.files[share(spec.files.len(), spec.partitions, partition)].to_vec();
        let read = move |info: FileInfo| {
            let file = ParquetFile::open(&store, &info)?;
            let schema = schema.clone();
            let columns: Vec<usize> =
                schema.fields().iter().map(|field| file.schema().index_of(field.name())).try_collect()?;
            anyhow::Ok(file.read(&columns, (0..file.footer().num_row_groups()).collect())?.map(move |batch| {
                let batch = batch?;
                let arrays =
                    schema.fields().iter().filter_map(|field| batch.column_by_name(field.name()).cloned()).collect();
                Ok(RecordBatch::try_new_with_options(
                    schema.clone(),
                    arrays,
                    &RecordBatchOptions::new().with_row_count(Some(batch.num_rows())),
                )?)
            }))
        };
        Ok(Box::new(files.into_iter().map(read).flatten_ok().map(Result::flatten)))
    }
}

fn model_tables() -> impl Iterator<Item = &'static str> {
    ["correlators", "items"]
        .into_iter()
        .chain(signals::ADDED.iter().map(|signal| signal.name))
        .chain(["factors", ITEM_STATISTICS])
}

pub fn run(common: &ConfigArgs, args: &SqlArgs) -> Result<()> {
    let config = common.load_config()?;
    let (resources, workspace) = common.resources_in_workspace()?;
    let session = session::local(&EXTENSIONS, &resources, session::config_for_users())?;
    let statement = session.state().sql_to_statement(&args.query, &Default::default()).map_err(from_users_query)?;

    // Only the tables that the query names are opened: there may be no model yet.
    let mut jobs: Vec<Arc<dyn Any>> = Vec::new();
    for reference in session.state().resolve_table_references(&statement).map_err(from_users_query)? {
        let name = reference.table();
        let folder = workspace.store(&jobs.len().to_string())?;
        let lower_case = name.to_lowercase();
        let table = match lower_case.as_str() {
            "events" => {
                let store = Store::open(&config.events_location)?;
                let reading = &config.params.reading;
                let listing = Listing::read(&store)?;
                let mut skipped = Skipped::default();
                listing.require_plain_store(&store)?;
                let inventory = Inventory::read(&store, &listing.files, &mut skipped)?;
                crossrec_base::terminal::warn([listing.warnings(&store), skipped.warnings()].concat());
                let files = &listing.files;
                let scan = inventory.scan(
                    resources.partitions,
                    reading,
                    &crate::work::erasures::read(&store, files, reading, &resources)?,
                );
                let job = Job::register(scan.for_people(), folder);
                jobs.push(job.clone());
                EventScan::table(&job)
            }
            "impressions" => {
                let now = common.now.unwrap_or_else(crossrec_base::time::now);
                let job = Job::register(ImpressionScan::new(&config, &resources, now)?, folder);
                jobs.push(job.clone());
                ImpressionScan::table(&job)?
            }
            known if model_tables().any(|table| table == known) => {
                let model = StoredModel::required(&Store::open(&config.model_location)?)?;
                let folder_name = format!("{known}/");
                let files = model.files(&folder_name);
                let files =
                    files.map(|file| FileInfo { path: file.path.clone(), size: file.size, modified: 0 }).collect_vec();
                let schema = ParquetFile::open(
                    &model.store,
                    files.first().ok_or_else(|| {
                        bad_input!(
                            "the model has no table {known}; it comes with \"scoring\": \"blended\" and its signals"
                        )
                    })?,
                )?
                .schema()
                .clone();
                let partitions = resources.partitions.min(files.len());
                let job = Job::register(
                    ModelTable { location: model.store.location().to_owned(), files, partitions },
                    folder,
                );
                jobs.push(job.clone());
                SqlTable::of(&job, partitions, schema)
            }
            _ => {
                require!(
                    session.table_function(name).is_ok(),
                    "there is no table {name:?}; the tables are events, impressions, {}",
                    model_tables().join(", ")
                );
                continue;
            }
        };
        session.register_table(reference.clone(), Arc::new(table))?;
    }
    runtime(resources.threads)?.block_on(print(&session, args))
}

async fn print(session: &SessionContext, args: &SqlArgs) -> Result<()> {
    let mut batches =
        session::read_only(session, &args.query).await?.execute_stream().await.map_err(from_users_query)?;
    let mut out = std::io::stdout().lock();
    let empty = RecordBatch::new_empty(batches.schema());
    if let Format::Arrow = args.format {
        require!(!out.is_terminal(), "an Arrow stream is not text; send it to a file or to another program");
        let mut writer = arrow::ipc::writer::StreamWriter::try_new_buffered(out, &batches.schema())?;
        while let Some(batch) = batches.try_next().await.map_err(from_users_query)? {
            writer.write(&batch)?;
        }
        return Ok(writer.finish()?);
    }
    let mut held = vec![as_printable_text(&empty)?];
    let mut text = Vec::new();
    if let Format::Csv = args.format {
        arrow::csv::Writer::new(&mut text).write(&held[0])?;
    }
    while let Some(batch) = batches.try_next().await.map_err(from_users_query)? {
        match args.format {
            Format::Table => held.push(as_printable_text(&batch)?),
            Format::Csv => arrow::csv::WriterBuilder::new()
                .with_header(false)
                .build(&mut text)
                .write(&without_formulas(&batch)?)?,
            _ => arrow::json::WriterBuilder::new()
                .with_explicit_nulls(true)
                .build::<_, arrow::json::writer::LineDelimited>(&mut text)
                .write(&batch)?,
        }
        if out.is_terminal() {
            text = String::from_utf8_lossy(&text).split('\n').map(printable).join("\n").into_bytes();
        }
        out.write_all(&std::mem::take(&mut text))?;
    }
    if let Format::Table = args.format {
        writeln!(text, "{}", arrow::util::pretty::pretty_format_batches(&held)?)?;
    }
    Ok(out.write_all(&text)?)
}

/// A table is for a terminal, which must not obey the control codes in users' text.
fn as_printable_text(batch: &RecordBatch) -> Result<RecordBatch> {
    let options = arrow::util::display::FormatOptions::new().with_display_error(true);
    let shown = |array: &ArrayRef| {
        let cells = arrow::util::display::ArrayFormatter::try_new(array, &options)?;
        let texts = (0..array.len()).map(|row| printable(&cells.value(row).to_string()));
        anyhow::Ok(Arc::new(StringArray::from_iter_values(texts)) as ArrayRef)
    };
    let arrays: Vec<_> = batch.columns().iter().map(shown).try_collect()?;
    crossrec_store::parquet::table(batch.schema_ref().fields().iter().map(|field| field.name().as_str()).zip(arrays))
}

fn without_formulas(batch: &RecordBatch) -> Result<RecordBatch> {
    let guard = |array: &ArrayRef| {
        if array.data_type().is_primitive() || array.data_type() == &DataType::Boolean {
            return Ok(array.clone());
        }
        let as_shown = || {
            arrow::compute::cast(
                &as_printable_text(&crossrec_store::parquet::table([("", array.clone())])?)?[""],
                &DataType::Utf8View,
            )
            .map_err(anyhow::Error::from)
        };
        let texts = crossrec_events::json_text(array).or_else(|_| as_shown())?;
        let guarded = texts.as_string_view().iter().map(|text| {
            text.map(|text| {
                if text.starts_with(['=', '+', '-', '@', '\t', '\r']) { format!("'{text}") } else { text.to_owned() }
            })
        });
        anyhow::Ok(Arc::new(StringArray::from_iter(guarded)) as ArrayRef)
    };
    let arrays: Vec<_> = batch.columns().iter().map(guard).try_collect()?;
    crossrec_store::parquet::table(batch.schema_ref().fields().iter().map(|field| field.name().as_str()).zip(arrays))
}
