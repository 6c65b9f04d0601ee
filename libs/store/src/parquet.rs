//! Parquet files in a store.

use super::{FileInfo, Store, parquet_limits};
use anyhow::Result;
use arrow::array::{ArrayRef, RecordBatch};
use arrow::datatypes::{DataType, Field, FieldRef, Schema, SchemaRef, TimeUnit};
use bytes::Bytes;
use crossrec_base::error::{BadFile, contain_panic};
use parquet::DecodeResult;
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions};
use parquet::arrow::push_decoder::{ParquetPushDecoder, ParquetPushDecoderBuilder};
use parquet::arrow::{ArrowWriter, ProjectionMask};
use parquet::basic::{Compression, Type};
use parquet::file::metadata::{PageIndexPolicy, ParquetMetaData, ParquetMetaDataPushDecoder};
use parquet::file::properties::WriterProperties;
use std::ops::Range;
use std::sync::Arc;

pub const BATCH_ROWS: usize = 8192;
/// One request fetches the footer of nearly any file, and all of a small one.
const TAIL_BYTES: u64 = 128 << 10;

#[derive(Clone)]
struct ParquetLocation {
    store: Store,
    path: String,
    tail: Bytes,
    tail_start: u64,
}

impl ParquetLocation {
    fn fetch(&self, ranges: &[Range<u64>]) -> Result<Vec<Bytes>> {
        if ranges.iter().any(|range| range.start > range.end || range.end > self.tail_start + self.tail.len() as u64) {
            return Err(self.damaged(&"it points past its own end"));
        }
        if ranges.iter().any(|range| range.start < self.tail_start) {
            return self.store.get_ranges(&self.path, ranges);
        }
        let within = |at: u64| (at - self.tail_start) as usize;
        Ok(ranges.iter().map(|range| self.tail.slice(within(range.start)..within(range.end))).collect())
    }

    fn damaged(&self, cause: &dyn std::fmt::Display) -> anyhow::Error {
        let name = self.store.describe(&self.path);
        BadFile::error(name.clone(), format!("{name} is not a readable Parquet file ({cause}); replace or remove it"))
    }

    /// The decoder panics on some damaged files.
    fn decode<T>(&self, step: impl FnOnce() -> parquet::errors::Result<T>) -> Result<T> {
        match contain_panic(step) {
            Some(result) => result.map_err(|error| self.damaged(&error)),
            None => Err(self.damaged(&"its data is damaged")),
        }
    }
}

/// INT96 is read as microseconds: as nanoseconds, a date such as 9999-12-31 would wrap around.
fn with_wide_times(field: &FieldRef, is_int96: &mut dyn Iterator<Item = bool>) -> Field {
    let data_type = match field.data_type() {
        DataType::Struct(fields) => {
            DataType::Struct(fields.iter().map(|field| with_wide_times(field, is_int96)).collect())
        }
        DataType::List(element) => DataType::List(with_wide_times(element, is_int96).into()),
        DataType::Map(entries, sorted) => DataType::Map(with_wide_times(entries, is_int96).into(), *sorted),
        _ if is_int96.next() == Some(true) => DataType::Timestamp(TimeUnit::Microsecond, None),
        other => other.clone(),
    };
    field.as_ref().clone().with_data_type(data_type)
}

/// An open file. Its text columns are read as string views, whatever type their writer had.
#[derive(Clone)]
pub struct ParquetFile {
    source: ParquetLocation,
    metadata: ArrowReaderMetadata,
}

impl ParquetFile {
    pub fn open(store: &Store, file: &FileInfo) -> Result<Self> {
        let tail_start = file.size.saturating_sub(TAIL_BYTES);
        let tail = store.get_range(&file.path, tail_start..file.size)?;
        Self::read_footer(ParquetLocation { store: store.clone(), path: file.path.clone(), tail, tail_start })
    }

    /// Opens a file that has been fetched already.
    pub fn from_bytes(store: &Store, path: &str, content: Bytes) -> Result<Self> {
        Self::read_footer(ParquetLocation { store: store.clone(), path: path.to_owned(), tail: content, tail_start: 0 })
    }

    fn read_footer(source: ParquetLocation) -> Result<Self> {
        let size = source.tail_start + source.tail.len() as u64;
        let decoder = source.decode(|| ParquetMetaDataPushDecoder::try_new(size))?;
        let mut decoder = decoder.with_page_index_policy(PageIndexPolicy::Skip);
        let footer = loop {
            match source.decode(|| decoder.try_decode())? {
                DecodeResult::Data(footer) => break Arc::new(footer),
                DecodeResult::NeedsData(ranges) => {
                    let parts = source.fetch(&ranges)?;
                    // The decoder first asks for the footer's length, which is in the last bytes.
                    let mut footers = parts.iter().zip(&ranges).filter(|(_, range)| range.end < size);
                    footers
                        .try_for_each(|(footer, _)| parquet_limits::check_footer(footer))
                        .map_err(|cause| source.damaged(&cause))?;
                    source.decode(|| decoder.push_ranges(ranges, parts))?;
                }
                DecodeResult::Finished => return Err(source.damaged(&"it has no footer")),
            }
        };
        let metadata = source.decode(|| {
            let plain = ArrowReaderOptions::new().with_skip_arrow_metadata(true);
            let found = ArrowReaderMetadata::try_new(footer.clone(), plain.clone())?;
            let mut is_int96 = found.parquet_schema().columns().iter().map(|leaf| leaf.physical_type() == Type::INT96);
            let fields = found.schema().fields().iter().map(|field| match with_wide_times(field, &mut is_int96) {
                field if field.data_type() == &DataType::Utf8 => field.with_data_type(DataType::Utf8View),
                field => field,
            });
            ArrowReaderMetadata::try_new(footer, plain.with_schema(Arc::new(Schema::new(fields.collect::<Vec<_>>()))))
        })?;
        Ok(Self { source, metadata })
    }

    pub fn schema(&self) -> &SchemaRef {
        self.metadata.schema()
    }

    pub fn metadata(&self) -> &ArrowReaderMetadata {
        &self.metadata
    }

    pub fn footer(&self) -> &ParquetMetaData {
        self.metadata.metadata()
    }

    /// Tells this content from another: a hash of the file's size and of its end, which describes all the rest.
    pub fn digest(&self) -> String {
        format!("{:016x}", xxhash_rust::xxh3::xxh3_64_with_seed(&self.source.tail, self.source.tail_start))
    }

    /// A value of the footer's key-value metadata.
    pub fn note(&self, key: &str) -> Option<&str> {
        let notes = self.footer().file_metadata().key_value_metadata().into_iter().flatten();
        notes.filter(|note| note.key == key).find_map(|note| note.value.as_deref())
    }

    pub fn name(&self) -> String {
        self.source.store.describe(&self.source.path)
    }

    /// Reads some columns of some row groups. The columns come in the file's order.
    pub fn read(&self, columns: &[usize], row_groups: Vec<usize>) -> Result<ParquetBatches> {
        let roots = || Ok(ProjectionMask::roots(self.metadata.parquet_schema(), columns.iter().copied()));
        self.read_projection(self.source.decode(roots)?, row_groups)
    }

    /// As [`Self::read`], but it can also leave out some fields of a struct.
    pub fn read_projection(&self, columns: ProjectionMask, row_groups: Vec<usize>) -> Result<ParquetBatches> {
        let most_rows = row_groups
            .iter()
            .filter_map(|&group| self.footer().row_groups().get(group))
            .map(|group| group.num_rows())
            .max()
            .unwrap_or(0);
        let decoder = self.source.decode(|| {
            ParquetPushDecoderBuilder::new_with_metadata(self.metadata.clone())
                .with_projection(columns)
                .with_row_groups(row_groups)
                .with_batch_size(BATCH_ROWS)
                .build()
        })?;
        Ok(ParquetBatches { source: self.source.clone(), decoder: Some(decoder), most_rows })
    }

    pub fn read_all(&self) -> Result<ParquetBatches> {
        self.read(&Vec::from_iter(0..self.schema().fields().len()), (0..self.footer().num_row_groups()).collect())
    }
}

pub struct ParquetBatches {
    source: ParquetLocation,
    /// Gone after the end, and after an error.
    decoder: Option<ParquetPushDecoder>,
    /// The rows of the largest row group.
    most_rows: i64,
}

impl ParquetBatches {
    fn advance(&mut self) -> Result<Option<RecordBatch>> {
        let Some(mut decoder) = self.decoder.take() else { return Ok(None) };
        loop {
            match self.source.decode(|| decoder.try_decode())? {
                DecodeResult::Finished => return Ok(None),
                DecodeResult::Data(batch) => {
                    self.decoder = Some(decoder);
                    return Ok(Some(batch));
                }
                DecodeResult::NeedsData(ranges) => {
                    let parts = self.source.fetch(&ranges)?;
                    parts
                        .iter()
                        .try_for_each(|chunk| parquet_limits::check_pages(chunk, self.most_rows))
                        .map_err(|cause| self.source.damaged(&cause))?;
                    self.source.decode(|| decoder.push_ranges(ranges, parts))?;
                }
            }
        }
    }
}

impl Iterator for ParquetBatches {
    type Item = Result<RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        self.advance().transpose()
    }
}

/// A batch whose columns may all hold nulls, so that every batch of one table has one schema.
pub fn table<'a>(columns: impl IntoIterator<Item = (&'a str, ArrayRef)>) -> Result<RecordBatch> {
    let (fields, arrays): (Vec<_>, Vec<_>) =
        columns.into_iter().map(|(name, array)| (Field::new(name, array.data_type().clone(), true), array)).unzip();
    Ok(RecordBatch::try_new(Arc::new(Schema::new(fields)), arrays)?)
}

/// A whole file from one batch of mostly distinct values.
pub fn encode(batch: &RecordBatch) -> Result<Vec<u8>> {
    let properties =
        WriterProperties::builder().set_compression(Compression::SNAPPY).set_dictionary_enabled(false).build();
    let mut writer = ArrowWriter::try_new(Vec::new(), batch.schema(), Some(properties))?;
    writer.write(batch)?;
    Ok(writer.into_inner()?)
}
