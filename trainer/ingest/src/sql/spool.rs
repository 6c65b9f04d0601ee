//! A query's result in a temporary Arrow file, since the importer reads a table more than once.

use crate::read::input::Input;
use anyhow::{Context, Result};
use arrow::array::RecordBatch;
use arrow::datatypes::Schema;
use arrow::ipc::writer::StreamWriter;
use crossrec_base::error::quoted;
use crossrec_base::require;
use itertools::Itertools;
use std::fs::File;
use std::io::BufWriter;
use std::path::Path;
use tempfile::{NamedTempFile, TempPath};

pub const RESULT: &str = "the query's result";

pub struct Spool {
    writer: StreamWriter<BufWriter<File>>,
    path: TempPath,
}

impl Spool {
    pub fn new(schema: &Schema, temp_dir: &Path) -> Result<Self> {
        let repeated = schema.fields().iter().map(|field| field.name()).duplicates().next();
        require!(
            repeated.is_none(),
            "the result has two columns named {}; rename one with AS",
            quoted(repeated.map_or("", |name| name))
        );
        let (file, path) = NamedTempFile::new_in(temp_dir)?.into_parts();
        Ok(Self { writer: StreamWriter::try_new_buffered(file, schema)?, path })
    }

    pub fn add(&mut self, batch: &RecordBatch) -> Result<()> {
        self.writer.write(batch).with_context(|| format!("cannot write {}; see --temp-dir", self.path.display()))
    }

    pub fn finish(self, name: &str) -> Result<Input> {
        self.writer.into_inner()?.into_inner()?;
        Input::copied(name, self.path)
    }
}
