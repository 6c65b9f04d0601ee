//! Takes rows out of another tool's file. Values are copied as they are stored, so no type changes, INT96 included.

use anyhow::{Result, bail};
use arrow::buffer::BooleanBuffer;
use crossrec_events::{ARRIVALS_KEY, EventFile};
use crossrec_store::Store;
use parquet::column::reader::{ColumnReader, ColumnReaderImpl};
use parquet::column::writer::{ColumnWriter, ColumnWriterImpl};
use parquet::data_type::DataType;
use parquet::file::metadata::KeyValue;
use parquet::file::properties::WriterProperties;
use parquet::file::reader::{FileReader, SerializedFileReader};
use parquet::file::writer::SerializedFileWriter;
use std::fs::File;
use std::io::Seek;
use std::path::Path;

const ROWS_AT_A_TIME: usize = 4096;

/// Gives a temporary file with the rows to keep.
pub fn write(store: &Store, file: &EventFile, keep: &BooleanBuffer, temp_dir: &Path) -> Result<File> {
    let mut local = tempfile::tempfile_in(temp_dir)?;
    std::io::copy(&mut store.reader(file.info()), &mut local)?;
    let reader = SerializedFileReader::new(local)?;
    let footer = reader.metadata().file_metadata();
    let notes = footer.key_value_metadata().into_iter().flatten().filter(|note| note.key != ARRIVALS_KEY).cloned();
    let arrivals = KeyValue::new(ARRIVALS_KEY.into(), file.arrivals_of(keep.set_indices().map(|row| row as u64)));
    let mut properties = WriterProperties::builder().set_key_value_metadata(Some(notes.chain([arrivals]).collect()));
    for chunk in reader.metadata().row_group(0).columns() {
        properties = properties.set_column_compression(chunk.column_path().clone(), chunk.compression());
    }
    let schema = footer.schema_descr().root_schema_ptr();
    let mut writer = SerializedFileWriter::new(tempfile::tempfile_in(temp_dir)?, schema, properties.build().into())?;
    let mut first = 0;
    for number in 0..reader.num_row_groups() {
        let keep = keep.slice(first, file.rows_in(number) as usize);
        first += keep.len();
        if keep.count_set_bits() == 0 {
            continue;
        }
        let old = reader.get_row_group(number)?;
        let mut new = writer.next_row_group()?;
        for leaf in 0..old.num_columns() {
            let Some(mut column) = new.next_column()? else { break };
            copy_column(old.get_column_reader(leaf)?, column.untyped(), &keep)?;
            column.close()?;
        }
        new.close()?;
    }
    let mut written = writer.into_inner()?;
    written.rewind()?;
    Ok(written)
}

fn copy_column(from: ColumnReader, to: &mut ColumnWriter, keep: &BooleanBuffer) -> Result<()> {
    use {ColumnReader as From, ColumnWriter as To};
    match (from, to) {
        (From::BoolColumnReader(from), To::BoolColumnWriter(to)) => copy(from, to, keep),
        (From::Int32ColumnReader(from), To::Int32ColumnWriter(to)) => copy(from, to, keep),
        (From::Int64ColumnReader(from), To::Int64ColumnWriter(to)) => copy(from, to, keep),
        (From::Int96ColumnReader(from), To::Int96ColumnWriter(to)) => copy(from, to, keep),
        (From::FloatColumnReader(from), To::FloatColumnWriter(to)) => copy(from, to, keep),
        (From::DoubleColumnReader(from), To::DoubleColumnWriter(to)) => copy(from, to, keep),
        (From::ByteArrayColumnReader(from), To::ByteArrayColumnWriter(to)) => copy(from, to, keep),
        (From::FixedLenByteArrayColumnReader(from), To::FixedLenByteArrayColumnWriter(to)) => copy(from, to, keep),
        _ => bail!("a column would change its type"),
    }
}

/// A row of a nested column is several entries. A new row starts where the repetition level is 0, and an entry has a
/// value where its definition level is the highest.
fn copy<T: DataType>(mut from: ColumnReaderImpl<T>, to: &mut ColumnWriterImpl<T>, keep: &BooleanBuffer) -> Result<()> {
    let defined = to.get_descriptor().max_def_level();
    let repeats = to.get_descriptor().max_rep_level() > 0;
    let mut rows = keep.iter();
    let mut is_kept = false;
    loop {
        let mut definitions = Vec::new();
        let mut repetitions = Vec::new();
        let mut values = Vec::new();
        let (_, _, entries) =
            from.read_records(ROWS_AT_A_TIME, Some(&mut definitions), Some(&mut repetitions), &mut values)?;
        if entries == 0 {
            return Ok(());
        }
        let mut values = values.into_iter();
        let mut kept = (Vec::new(), Vec::new(), Vec::new());
        for entry in 0..entries {
            let [definition, repetition] =
                [&definitions, &repetitions].map(|levels| levels.get(entry).copied().unwrap_or(0));
            if repetition == 0 {
                is_kept = rows.next() == Some(true);
            }
            let value = if definition == defined { values.next() } else { None };
            if is_kept {
                kept.0.extend(value);
                kept.1.push(definition);
                kept.2.push(repetition);
            }
        }
        to.write_batch(&kept.0, (defined > 0).then_some(&kept.1), repeats.then_some(&kept.2))?;
    }
}
