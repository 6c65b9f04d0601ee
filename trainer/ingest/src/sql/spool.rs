//! A query's result in a temporary Arrow file, since the importer reads a table more than once.

use crate::read::input::Input;
use anyhow::{Context, Result};
use arrow::array::{AsArray, RecordBatch};
use arrow::datatypes::{DataType, Field, Schema};
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use crossrec_base::error::quoted;
use crossrec_base::refuse;
use itertools::Itertools;
use std::collections::BTreeMap;
use std::fs::File;
use std::io::BufWriter;
use std::path::Path;
use std::sync::Arc;
use tempfile::{NamedTempFile, TempPath};

pub const RESULT: &str = "the query's result";

pub struct Spool {
    writer: StreamWriter<BufWriter<File>>,
    path: TempPath,
    /// The binary columns whose values have all had 16 bytes so far, and whether any of those was no text.
    may_be_uuids: BTreeMap<usize, bool>,
}

fn is_text(bytes: &[u8]) -> bool {
    std::str::from_utf8(bytes).is_ok_and(|text| !text.contains(char::is_control))
}

impl Spool {
    pub fn new(schema: &Schema, temp_dir: &Path) -> Result<Self> {
        if let Some(name) = schema.fields().iter().map(|field| field.name()).duplicates().next() {
            refuse!("the result has two columns named {}; rename one with AS", quoted(name));
        }
        let (file, path) = NamedTempFile::new_in(temp_dir)?.into_parts();
        let binary = schema.fields().iter().positions(|field| field.data_type() == &DataType::Binary);
        let may_be_uuids = binary.map(|column| (column, false)).collect();
        Ok(Self { writer: StreamWriter::try_new_buffered(file, schema)?, path, may_be_uuids })
    }

    pub fn add(&mut self, batch: &RecordBatch) -> Result<()> {
        self.may_be_uuids.retain(|&column, is_no_text| {
            let values = || batch.column(column).as_binary::<i32>().iter().flatten();
            *is_no_text = *is_no_text || !values().all(is_text);
            values().all(|value| value.len() == 16)
        });
        self.writer.write(batch).with_context(|| format!("cannot write {}; see --temp-dir", self.path.display()))
    }

    /// A UUID's bytes may happen to be text, so only the whole column shows that it holds UUIDs. The file is then written again.
    pub fn finish(self, name: &str) -> Result<Input> {
        self.writer.into_inner()?.into_inner()?;
        let uuids = self.may_be_uuids.into_iter().filter_map(|(column, is_no_text)| is_no_text.then_some(column));
        let uuids = uuids.collect_vec();
        if uuids.is_empty() {
            return Input::copied(name, self.path);
        }
        let batches = StreamReader::try_new_buffered(File::open(&self.path)?, None)?;
        let mut fields = batches.schema().fields().to_vec();
        for column in uuids {
            fields[column] = Arc::new(Field::new(fields[column].name(), DataType::FixedSizeBinary(16), true));
        }
        let schema = Arc::new(Schema::new_with_metadata(fields, batches.schema().metadata().clone()));
        let mut again = Self::new(&schema, self.path.parent().unwrap_or(Path::new("")))?;
        for batch in batches {
            let batch = batch?;
            let columns = batch.columns().iter().zip(schema.fields());
            let arrays = columns.map(|(array, field)| arrow::compute::cast(array, field.data_type())).try_collect()?;
            again.add(&RecordBatch::try_new(schema.clone(), arrays)?)?;
        }
        again.finish(name)
    }
}
