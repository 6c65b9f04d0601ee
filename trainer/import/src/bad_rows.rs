//! Refuses a bad row, or counts it and sets it aside.

use crate::visitor::BadRow;
use anyhow::{Context, Result};
use crossrec_base::refuse;
use std::fs::File;
use std::io::{BufWriter, Seek, Write};
use std::path::Path;

pub struct BadRows {
    /// The file that they go to, if they are skipped.
    aside: Option<BufWriter<File>>,
    /// Completes "mend the row, or".
    way_to_skip: &'static str,
    pub count: u64,
    pub first: Option<String>,
}

impl BadRows {
    pub fn new(are_skipped: bool, way_to_skip: &'static str, temp_dir: &Path) -> Result<Self> {
        let aside = are_skipped.then(|| tempfile::tempfile_in(temp_dir).map(BufWriter::new)).transpose()?;
        Ok(Self { aside, way_to_skip, count: 0, first: None })
    }

    pub fn add(&mut self, file: &str, row: BadRow) -> Result<()> {
        let Some(aside) = &mut self.aside else {
            refuse!("line {}: {}. Nothing was imported; mend the row, or {}", row.line, row.cause, self.way_to_skip);
        };
        self.count += 1;
        self.first.get_or_insert_with(|| format!("{file}, line {}: {}", row.line, row.cause));
        let entry = serde_json::json!({"file": file, "line": row.line, "cause": row.cause, "row": row.text});
        Ok(writeln!(aside, "{entry}")?)
    }

    /// Writes them as JSON Lines, if there are any.
    pub fn write(&mut self, path: &Path) -> Result<()> {
        let Some(aside) = self.aside.take().filter(|_| self.count > 0) else { return Ok(()) };
        let write = || {
            let mut rows = aside.into_inner()?;
            rows.rewind()?;
            path.parent().map(crossrec_store::create_private_folder).transpose()?;
            anyhow::Ok(std::io::copy(&mut rows, &mut File::create(path)?).map(drop)?)
        };
        write().with_context(|| format!("cannot write {}; name another place with --bad-rows", path.display()))
    }
}
