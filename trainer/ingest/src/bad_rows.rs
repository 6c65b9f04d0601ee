//! Refuses a bad row, or counts it and sets it aside.

use crate::options::ReadOptions;
use anyhow::Result;
use crossrec_base::{refuse, require};
use parking_lot::Mutex;
use std::fs::File;
use std::io::{BufWriter, Seek, Write};
use std::path::Path;
use std::sync::Arc;

pub const NOT_UTF8: &str =
    "the text is not UTF-8; name its code page, such as --encoding windows-1252, or save it as UTF-8";

#[derive(Clone)]
pub struct BadRow {
    /// The line, or the row of a file that has no lines.
    pub line: u64,
    pub cause: String,
    pub text: String,
}

#[derive(Default)]
struct Skipped {
    count: u64,
    /// It comes with its file's name.
    first: Option<(String, BadRow)>,
    aside: Option<BufWriter<File>>,
}

/// Its clones share the rows. By default they are only counted.
#[derive(Clone, Default)]
pub struct BadRows {
    /// If a bad row stops the reading, this says what to do.
    advice: Option<&'static str>,
    skipped: Arc<Mutex<Skipped>>,
}

impl BadRows {
    pub fn refused(advice: &'static str) -> Self {
        Self { advice: Some(advice), ..Self::default() }
    }

    /// Sets bad rows aside if `skips`, and otherwise refuses them with the advice.
    pub fn new(skips: bool, advice: &'static str, temp_dir: &Path) -> Result<Self> {
        if !skips {
            return Ok(Self::refused(advice));
        }
        let aside = Some(BufWriter::new(tempfile::tempfile_in(temp_dir)?));
        Ok(Self { advice: None, skipped: Arc::new(Mutex::new(Skipped { aside, ..Skipped::default() })) })
    }

    pub fn add(&self, file: &str, mut rows: Vec<BadRow>, options: &ReadOptions) -> Result<()> {
        let mut skipped = self.skipped.lock();
        rows.sort_by_key(|row| row.line);
        for row in rows {
            // Skipping every row that has an odd letter would be no way to read another code page.
            require!(row.cause != NOT_UTF8 || options.encoding.is_some(), "line {}: {}", row.line, row.cause);
            if let Some(advice) = self.advice {
                refuse!("line {}: {}. {advice}", row.line, row.cause);
            }
            if let Some(aside) = &mut skipped.aside {
                writeln!(
                    aside,
                    "{}",
                    serde_json::json!({"file": file, "line": row.line, "cause": row.cause, "row": row.text})
                )?;
            }
            skipped.count += 1;
            skipped.first.get_or_insert_with(|| (file.to_owned(), row));
        }
        Ok(())
    }

    pub fn count(&self) -> u64 {
        self.skipped.lock().count
    }

    /// Where the first one is, and what is wrong with it.
    pub fn first(&self) -> Option<String> {
        self.skipped.lock().first.as_ref().map(|(file, row)| format!("{file}, line {}: {}", row.line, row.cause))
    }

    /// Writes them as JSON Lines.
    pub fn write(&self, path: &Path) -> Result<()> {
        let Some(aside) = self.skipped.lock().aside.take() else { return Ok(()) };
        let mut rows = aside.into_inner()?;
        rows.rewind()?;
        path.parent().map(crossrec_store::create_private_folder).transpose()?;
        Ok(std::io::copy(&mut rows, &mut File::create(path)?).map(drop)?)
    }
}
