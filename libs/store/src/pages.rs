//! Writes Parquet from columns that are already dictionary-encoded.
//!
//! Arrow's writer hashes every value to build a dictionary of its own, even for a dictionary array. Ours are known, or are found much quicker,
//! so this hands ready pages to the Parquet crate, which still writes the headers and the footer.

use anyhow::Result;
use arrow::array::{Array, StringViewArray};
use arrow::datatypes::Schema;
use bytes::Bytes;
use parquet::arrow::ArrowSchemaConverter;
use parquet::basic::{Compression, Encoding, PageType, ZstdLevel};
use parquet::column::page::{CompressedPage, Page, PageWriter};
use parquet::column::writer::ColumnCloseResult;
use parquet::file::metadata::ColumnChunkMetaData;
use parquet::file::statistics::Statistics;
use parquet::file::writer::{SerializedFileWriter, SerializedPageWriter, TrackedWrite};
use parquet::schema::types::ColumnDescPtr;

const PAGE_ROWS: usize = 64 << 10;

/// Values in Parquet's plain encoding.
#[derive(Default)]
pub struct PlainValues {
    bytes: Vec<u8>,
    count: usize,
}

impl PlainValues {
    pub fn of_texts<'a>(texts: impl IntoIterator<Item = &'a str>) -> Self {
        let mut plain = Self::default();
        for text in texts {
            plain.bytes.extend_from_slice(&(text.len() as u32).to_le_bytes());
            plain.bytes.extend_from_slice(text.as_bytes());
            plain.count += 1;
        }
        plain
    }

    /// This serves 64-bit integers and floats alike.
    pub fn of_numbers(numbers: impl IntoIterator<Item = [u8; 8]>) -> Self {
        let bytes = numbers.into_iter().collect::<Vec<_>>().into_flattened();
        Self { count: bytes.len() / 8, bytes }
    }
}

/// A column's distinct values, and each row's index among them.
pub struct Distinct<T> {
    pub values: Vec<T>,
    pub indexes: Vec<u32>,
}

impl Distinct<u32> {
    /// The values ascend, so that whoever looks up their names walks through memory in order.
    pub fn of_small(rows: impl Iterator<Item = u32>, bound: usize) -> Self {
        let mut indexes = Vec::from_iter(rows);
        let mut index_of = vec![0u32; bound];
        for &value in &indexes {
            index_of[value as usize] = 1;
        }
        let mut values = vec![0; indexes.len().min(bound) + 1];
        let mut count = 0;
        for (index, value) in index_of.iter_mut().zip(0..) {
            // This avoids a branch, since the processor cannot predict which values occur.
            values[count as usize] = value;
            count += std::mem::replace(index, count);
        }
        values.truncate(count as usize);
        for value in &mut indexes {
            *value = index_of[*value as usize];
        }
        Self { values, indexes }
    }
}

impl Distinct<f64> {
    /// Most pairs have small counts, so few ratios recur often, and equal ones lie together.
    pub fn of_floats(rows: impl Iterator<Item = f64>) -> Self {
        let mut values = Vec::new();
        let mut known = foldhash::HashMap::default();
        let mut last = (f64::NAN, 0);
        let indexes = rows.map(|value| {
            if value != last.0 {
                let index = known.entry(value.to_bits()).or_insert_with(|| {
                    values.push(value);
                    values.len() as u32 - 1
                });
                last = (value, *index);
            }
            last.1
        });
        Self { indexes: indexes.collect(), values }
    }
}

impl<'a> Distinct<&'a str> {
    fn of_texts(texts: &'a StringViewArray) -> Self {
        const INLINE_BYTES: u32 = 12;
        // The view of a short text is that text, and is quicker to hash and to compare.
        let mut short = foldhash::HashMap::with_capacity_and_hasher(texts.len() / 2, Default::default());
        let mut values = Vec::new();
        let mut long = foldhash::HashMap::default();
        let mut last = None;
        let indexes = texts.views().iter().enumerate().map(|(row, &view)| {
            let add = || {
                values.push(texts.value(row));
                values.len() as u32 - 1
            };
            let index = match last {
                Some((known, index)) if known == view => index,
                _ if view as u32 <= INLINE_BYTES => {
                    *short.entry((view as u64, (view >> 64) as u64)).or_insert_with(add)
                }
                _ => *long.entry(texts.value(row)).or_insert_with(add),
            };
            last.insert((view, index)).1
        });
        Self { indexes: indexes.collect(), values }
    }
}

/// A column's bytes, for `SerializedRowGroupWriter::append_column`.
pub type ColumnChunk = (Bytes, ColumnCloseResult);

/// The texts with a dictionary, compressed. `None` if there are none, or if any is null.
pub fn text_chunk(texts: &StringViewArray, descriptor: ColumnDescPtr) -> Option<Result<ColumnChunk>> {
    let Distinct { values, indexes } = (texts.null_count() == 0).then(|| Distinct::of_texts(texts))?;
    let least = *values.iter().min()?;
    let greatest = *values.iter().max()?;
    let statistics = Statistics::byte_array(Some(least.into()), Some(greatest.into()), None, Some(0), false);
    let one_run = [(0, indexes.len() as u32)];
    let dictionary = PlainValues::of_texts(values.iter().copied());
    let column = if values.len() == 1 {
        PlainColumn::Runs(dictionary, &one_run)
    } else {
        PlainColumn::Indexed(dictionary, &indexes)
    };
    Some(column.chunk(descriptor, Some(statistics), Some(ZstdLevel::default())))
}

/// A column without nulls.
pub enum PlainColumn<'a> {
    Numbers(PlainValues),
    /// A dictionary, and each row's index in it.
    Indexed(PlainValues, &'a [u32]),
    /// A dictionary, and runs of an index and its number of rows.
    Runs(PlainValues, &'a [(u32, u32)]),
}

fn push_varint(out: &mut Vec<u8>, mut value: usize) {
    while value >= 0x80 {
        out.push(value as u8 | 0x80);
        value >>= 7;
    }
    out.push(value as u8);
}

/// At whole bytes per index, bit-packing is just little-endian integers cut short.
fn bit_packed(indexes: &[u32], width: usize) -> Vec<u8> {
    fn cut<const WIDTH: usize>(indexes: &[u32], out: &mut [u8]) {
        out.chunks_exact_mut(WIDTH)
            .zip(indexes)
            .for_each(|(out, index)| out.copy_from_slice(&index.to_le_bytes()[..WIDTH]));
    }
    let mut page = vec![8 * width as u8];
    let groups = indexes.len().div_ceil(8);
    push_varint(&mut page, groups << 1 | 1);
    let header = page.len();
    page.resize(header + groups * 8 * width, 0);
    [cut::<1>, cut::<2>, cut::<3>, cut::<4>][width - 1](indexes, &mut page[header..]);
    page
}

fn run_lengths(runs: &[(u32, u32)], width: usize) -> Vec<u8> {
    let mut page = vec![8 * width as u8];
    for &(index, rows) in runs {
        push_varint(&mut page, (rows as usize) << 1);
        page.extend_from_slice(&index.to_le_bytes()[..width]);
    }
    page
}

/// Says that each of so many rows has a value.
fn definition_levels(rows: u32) -> Vec<u8> {
    let mut run = Vec::new();
    push_varint(&mut run, (rows as usize) << 1);
    run.push(1);
    [&(run.len() as u32).to_le_bytes(), &run[..]].concat()
}

fn finished(mut page: Page, is_nullable: bool, level: Option<ZstdLevel>) -> Result<CompressedPage> {
    if is_nullable && let Page::DataPage { buf, num_values, .. } = &mut page {
        *buf = [&definition_levels(*num_values), &buf[..]].concat().into();
    }
    let size = page.buffer().len();
    if let (Some(level), Page::DataPage { buf, .. } | Page::DictionaryPage { buf, .. }) = (level, &mut page) {
        *buf = zstd::bulk::compress(buf, level.compression_level())?.into();
    }
    Ok(CompressedPage::new(page, size))
}

impl PlainColumn<'_> {
    fn pages(self) -> Vec<Page> {
        let data = |buf: Bytes, rows: usize, encoding: Encoding| Page::DataPage {
            buf,
            num_values: rows as u32,
            encoding,
            def_level_encoding: Encoding::RLE,
            rep_level_encoding: Encoding::RLE,
            statistics: None,
        };
        let width = |dictionary: &PlainValues| (dictionary.count.max(1).ilog2() as usize / 8) + 1;
        let (pages, dictionary): (Vec<_>, _) = match self {
            Self::Numbers(plain) => {
                let bytes = Bytes::from(plain.bytes);
                return bytes
                    .chunks(8 * PAGE_ROWS)
                    .map(|page| data(bytes.slice_ref(page), page.len() / 8, Encoding::PLAIN))
                    .collect();
            }
            Self::Indexed(dictionary, indexes) => (
                indexes.chunks(PAGE_ROWS).map(|page| (bit_packed(page, width(&dictionary)), page.len())).collect(),
                dictionary,
            ),
            Self::Runs(dictionary, runs) => {
                (vec![(run_lengths(runs, width(&dictionary)), runs.iter().map(|run| run.1 as usize).sum())], dictionary)
            }
        };
        let num_values = dictionary.count as u32;
        let first = Page::DictionaryPage {
            buf: dictionary.bytes.into(),
            num_values,
            encoding: Encoding::PLAIN,
            is_sorted: false,
        };
        [first]
            .into_iter()
            .chain(pages.into_iter().map(|(page, rows)| data(page.into(), rows, Encoding::RLE_DICTIONARY)))
            .collect()
    }

    fn chunk(
        self,
        descriptor: ColumnDescPtr,
        statistics: Option<Statistics>,
        level: Option<ZstdLevel>,
    ) -> Result<ColumnChunk> {
        let pages = self.pages();
        let mut sink = TrackedWrite::new(Vec::with_capacity(pages.iter().map(|page| page.buffer().len() + 64).sum()));
        let mut writer = SerializedPageWriter::new(&mut sink);
        let mut rows = 0;
        let mut first_data_page = None;
        let mut dictionary_page = None;
        let mut plain_bytes = 0;
        for page in pages {
            let written = writer.write_page(finished(page, descriptor.max_def_level() > 0, level)?)?;
            plain_bytes += written.uncompressed_size;
            if written.page_type == PageType::DICTIONARY_PAGE {
                dictionary_page = Some(written.offset as i64);
            } else {
                first_data_page.get_or_insert(written.offset as i64);
                rows += u64::from(written.num_values);
            }
        }
        let content = Bytes::from(sink.into_inner()?);
        let encodings =
            [Encoding::PLAIN, Encoding::RLE].into_iter().chain(dictionary_page.map(|_| Encoding::RLE_DICTIONARY));
        let mut metadata = ColumnChunkMetaData::builder(descriptor)
            .set_encodings(encodings.collect())
            .set_num_values(rows as i64)
            .set_total_compressed_size(content.len() as i64)
            .set_total_uncompressed_size(plain_bytes as i64)
            .set_compression(level.map_or(Compression::UNCOMPRESSED, Compression::ZSTD))
            .set_dictionary_page_offset(dictionary_page)
            .set_data_page_offset(first_data_page.unwrap_or(0));
        if let Some(statistics) = statistics {
            metadata = metadata.set_statistics(statistics);
        }
        let bytes_written = content.len() as u64;
        let metadata = metadata.build()?;
        Ok((
            content,
            ColumnCloseResult {
                bytes_written,
                rows_written: rows,
                metadata,
                bloom_filter: None,
                column_index: None,
                offset_index: None,
            },
        ))
    }
}

/// A file of one row group, or of none if `columns` is empty. `bounds` are the first column's least and greatest text.
pub fn file(schema: &Schema, columns: Vec<PlainColumn>, bounds: (&str, &str)) -> Result<Vec<u8>> {
    let descriptor = ArrowSchemaConverter::new().convert(schema)?;
    let mut statistics =
        Some(Statistics::byte_array(Some(bounds.0.into()), Some(bounds.1.into()), None, Some(0), false));
    let chunks = columns
        .into_iter()
        .zip(descriptor.columns())
        .map(|(column, descriptor)| column.chunk(descriptor.clone(), statistics.take(), None));
    let chunks: Vec<_> = chunks.collect::<Result<_>>()?;
    let out = Vec::with_capacity(chunks.iter().map(|(content, _)| content.len()).sum::<usize>() + (16 << 10));
    let mut writer = SerializedFileWriter::new(out, descriptor.root_schema_ptr(), Default::default())?;
    if !chunks.is_empty() {
        let mut group = writer.next_row_group()?;
        chunks.into_iter().try_for_each(|(content, chunk)| group.append_column(&content, chunk))?;
        group.close()?;
    }
    Ok(writer.into_inner()?)
}

#[cfg(test)]
mod tests {
    use super::*;
    use arrow::array::AsArray;
    use arrow::datatypes::{DataType, Field, Int64Type};
    use parquet::arrow::arrow_reader::ParquetRecordBatchReaderBuilder;

    #[test]
    fn the_parquet_crate_reads_back_every_width_and_several_pages() {
        let schema = Schema::new(Vec::from_iter(
            [DataType::Utf8, DataType::Int64, DataType::Int64].map(|kind| Field::new("c", kind, false)),
        ));
        for distinct in [1, 255, 256, 257, 65_536, 70_001] {
            let indexes: Vec<u32> = (0..140_003).map(|row| row % distinct).collect();
            let numbers = |values: &mut dyn Iterator<Item = u32>| {
                PlainValues::of_numbers(values.map(|value| i64::from(value).to_le_bytes()))
            };
            let columns = vec![
                PlainColumn::Runs(PlainValues::of_texts(["a", "é"]), &[(1, 3), (0, 140_000)]),
                PlainColumn::Indexed(numbers(&mut (0..distinct)), &indexes),
                PlainColumn::Numbers(numbers(&mut indexes.iter().copied())),
            ];
            let content = Bytes::from(file(&schema, columns, ("a", "é")).unwrap());
            let batch = ParquetRecordBatchReaderBuilder::try_new(content)
                .unwrap()
                .with_batch_size(1 << 20)
                .build()
                .unwrap()
                .next()
                .unwrap()
                .unwrap();
            assert_eq!([2, 3].map(|row| batch.column(0).as_string::<i32>().value(row)), ["é", "a"]);
            for column in [1, 2] {
                assert!(
                    batch
                        .column(column)
                        .as_primitive::<Int64Type>()
                        .values()
                        .iter()
                        .map(|&value| value as u32)
                        .eq(indexes.iter().copied())
                );
            }
        }
    }
}
