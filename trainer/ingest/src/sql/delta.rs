//! A Delta table at its current version. Delta's own kernel reads the log, and refuses the features that it lacks.

use crate::read::batches::batch_of;
use crate::sql::provider::{Emit, Provider};
use anyhow::{Result, anyhow};
use arrow::array::ArrayRef;
use arrow::datatypes::{FieldRef, Schema, SchemaRef};
use crossrec_base::bad_input;
use crossrec_base::error::contain_panic;
use crossrec_store::parquet::ParquetFile;
use crossrec_store::{FileInfo, Store};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::{BinaryExpr, Expr, Operator};
use delta_kernel::engine::arrow_conversion::TryIntoArrow;
use delta_kernel::engine::arrow_data::EngineDataArrowExt;
use delta_kernel::engine::arrow_utils::{fixup_parquet_read, parquet_read_plan};
use delta_kernel::expressions::{Expression, Predicate, Scalar};
use delta_kernel::parquet::arrow::ProjectionMask;
use delta_kernel::scan::Scan;
use delta_kernel::scan::state::{ScanFile, transform_to_logical};
use delta_kernel::{Engine, KernelError, Snapshot};
use delta_kernel_default_engine::DefaultEngineBuilder;
use itertools::Itertools;
use std::num::NonZero;
use std::sync::Arc;

const BATCH_ROWS: NonZero<usize> = NonZero::new(8192).unwrap();
const FILES_AHEAD: NonZero<usize> = NonZero::new(8).unwrap();

/// A store that fails is a failure. Anything else lies in the table, and trying again would not help.
fn explain(error: KernelError, location: &str) -> anyhow::Error {
    let message = format!("cannot read the Delta table {location}: {error}");
    match error {
        KernelError::Backtraced { source, .. } => explain(*source, location),
        KernelError::ObjectStore(_) | KernelError::IOError(_) | KernelError::FileNotFound(_) => anyhow!(message),
        _ => bad_input!("{message}"),
    }
}

/// The part of a filter on times by which the log's statistics can rule files out.
fn predicate_of(filter: &Expr) -> Option<Predicate> {
    let column = |expr: &Expr| Some(Expression::column([expr.try_as_col()?.name.clone()]));
    let Expr::BinaryExpr(BinaryExpr { left, op, right }) = filter else {
        return if let Expr::IsNull(inner) = filter { column(inner).map(Predicate::is_null) } else { None };
    };
    let time = || match right.as_literal()? {
        ScalarValue::TimestampMicrosecond(Some(micros), Some(_)) => Some(Scalar::Timestamp(*micros)),
        ScalarValue::TimestampMicrosecond(Some(micros), None) => Some(Scalar::TimestampNtz(*micros)),
        ScalarValue::Date32(Some(days)) => Some(Scalar::Date(*days)),
        _ => None,
    };
    match op {
        Operator::Or => Some(Predicate::or(predicate_of(left)?, predicate_of(right)?)),
        Operator::Gt | Operator::GtEq => Some(Predicate::ge(column(left)?, Expression::literal(time()?))),
        _ => None,
    }
}

/// Reads a data file with our own reader. The kernel's would read Spark's INT96 times as nanoseconds, which end in 2262.
/// `root` is the whole bucket or file system, since the log may name a file outside the table's folder.
fn read_file(
    file: ScanFile,
    scan: &Scan,
    engine: &dyn Engine,
    root: &Store,
    schema: &SchemaRef,
    emit: Emit,
) -> Result<()> {
    let url = scan.table_root().join(&file.path)?;
    let path = percent_encoding::percent_decode_str(url.path()).decode_utf8()?.trim_start_matches('/').to_owned();
    let parquet = ParquetFile::open(root, &FileInfo { path, size: file.size.try_into()?, modified: 0 })?;
    let stored = scan.physical_schema();
    let (order, columns) = parquet_read_plan(stored, parquet.metadata())?;
    // Rows past the end of a deletion vector are kept.
    let mut are_kept = file.dv_info.get_selection_vector(engine, scan.table_root())?.into_iter().flatten();
    let row_groups = (0..parquet.footer().num_row_groups()).collect();
    for batch in parquet.read_projection(columns.unwrap_or_else(ProjectionMask::all), row_groups)? {
        let data = Box::new(fixup_parquet_read(batch?, &order, None, Some(url.as_str()), Some(stored))?);
        let data = transform_to_logical(engine, data, stored, scan.logical_schema(), file.transform.clone())?;
        let kept = are_kept.by_ref().take(data.len()).collect();
        let batch = data.apply_selection_vector(kept)?.try_into_record_batch()?;
        let typed = |(field, array): (&FieldRef, &ArrayRef)| arrow::compute::cast(array, field.data_type());
        let arrays = schema.fields().iter().zip(batch.columns()).map(typed).try_collect()?;
        emit(batch_of(schema.clone(), arrays, batch.num_rows())?)?;
    }
    Ok(())
}

pub fn table(store: &Store) -> Result<Provider> {
    let mut root = store.clone();
    while let Some((parent, _)) = root.split_last() {
        root = parent;
    }
    let (client, url) = store.client_and_url()?;
    let location = store.location().to_owned();
    let engine = DefaultEngineBuilder::new(client).with_batch_size(BATCH_ROWS).with_buffer_size(FILES_AHEAD).build();
    let engine: Arc<dyn Engine> = Arc::new(engine);
    let snapshot = contain_panic(|| Snapshot::builder_for(url.as_str()).build(&*engine));
    let snapshot = snapshot.ok_or_else(|| bad_input!("the log of the Delta table {location} is damaged"))?;
    let snapshot = snapshot.map_err(|error| explain(error, &location))?;
    let schema: Schema = snapshot.schema().as_ref().try_into_arrow()?;
    let first_column = schema.fields().first().map(|field| field.name().clone());
    Ok(Provider::new(Arc::new(schema), move |schema, filters, emit| {
        let failed = |error| explain(error, &location);
        // The kernel cannot count rows without reading a column.
        let names = schema.fields().iter().map(|field| field.name()).chain(&first_column).unique().collect_vec();
        let predicate = filters.iter().filter_map(predicate_of).reduce(Predicate::and).map(Arc::new);
        let scan = snapshot.clone().scan_builder().with_schema(snapshot.schema().project(&names).map_err(failed)?);
        let scan = scan.with_predicate(predicate).build().map_err(failed)?;
        for files in scan.scan_metadata(&*engine).map_err(failed)? {
            let files = files.and_then(|files| files.visit_scan_files(Vec::new(), Vec::push)).map_err(failed)?;
            for file in files {
                let read = read_file(file, &scan, &*engine, &root, schema, emit);
                read.map_err(|error| error.downcast().map_or_else(|other| other, failed))?;
            }
        }
        Ok(())
    }))
}
