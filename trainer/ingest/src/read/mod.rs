//! Reads a file of any usual kind as a table of Arrow columns. Its content tells its format.

pub mod allowance;
mod archives;
pub mod batches;
pub mod continuation;
mod delimited;
pub mod feather;
pub mod input;
mod json_events;
mod json_shape;
mod json_table;
mod json_values;
mod lines;
mod mongo;
pub mod nested;
mod quotes;
mod spreadsheet;
pub mod table;
mod text_file;
mod text_rows;

use crate::options::ReadOptions;
use crate::report::Report;
use anyhow::Result;
use crossrec_base::require;
use crossrec_events::{Column, EventFile, Wanted};
use crossrec_store::parquet::ParquetFile;
use input::{BinaryFormat, Input, start_of};
use std::path::Path;
use table::{Shape, Table};
use text_file::TextFile;

/// What a file is opened for.
#[derive(Clone, Copy)]
pub struct Opening<'a> {
    pub options: &'a ReadOptions,
    /// A file in the layout of events is then read as any other table, with all that it holds.
    pub picks_columns: bool,
    /// The memory in bytes that a workbook may take.
    pub room: u64,
}

/// Something that can be read as a table, any number of times.
#[derive(Clone)]
pub enum Readable {
    File(Input),
    /// A query's result, with its name for messages.
    Result(String, Table),
}

impl Readable {
    pub fn find(arguments: &[String], temp_dir: &Path) -> Result<Vec<Self>> {
        Ok(Input::find(arguments, temp_dir)?.into_iter().map(Self::File).collect())
    }

    pub fn name(&self) -> &str {
        match self {
            Self::File(input) => &input.name,
            Self::Result(name, _) => name,
        }
    }

    /// `None` for a file with nothing in it.
    pub fn open(&self, opening: Opening, report: &mut Report) -> Result<Option<Table>> {
        report.file = self.name().to_owned();
        match self {
            Self::File(input) => open_file(input, opening, report),
            Self::Result(_, table) => Ok(Some(table.clone())),
        }
    }
}

pub fn has_event_layout(input: &Input) -> bool {
    EventFile::open(&input.store, &input.file).is_ok()
}

fn open_file(input: &Input, opening: Opening, report: &mut Report) -> Result<Option<Table>> {
    let table = match BinaryFormat::of(&start_of(input.content()?)?) {
        Some(BinaryFormat::Parquet) if !opening.picks_columns && has_event_layout(input) => stored_events(input)?,
        Some(BinaryFormat::Parquet) => parquet(input)?,
        Some(BinaryFormat::Arrow) => feather::table(input)?,
        Some(BinaryFormat::Workbook) => spreadsheet::table(input, opening.options, opening.room)?,
        None => return text(input, opening, report),
    };
    Ok(Some(table))
}

fn parquet(input: &Input) -> Result<Table> {
    let file = ParquetFile::open(&input.store, &input.file)?;
    Ok(batches::table(input, file.schema().fields().clone(), move |columns| {
        Ok(Box::new(file.read(columns, (0..file.footer().num_row_groups()).collect())?))
    }))
}

fn stored_events(input: &Input) -> Result<Table> {
    let file = EventFile::open(&input.store, &input.file)?;
    // Rows that do not say when they arrived do so now.
    let own = &Column::ALL[..Column::ALL.len() - usize::from(!file.has(Column::Arrival))];
    let mut table = batches::table(input, crossrec_events::schema(own).fields().clone(), move |columns| {
        let columns = Vec::from_iter(columns.iter().map(|&column| Column::ALL[column]));
        Ok(Box::new(file.read(&columns, file.row_groups(Wanted::All))))
    });
    table.shape = Shape { holds_events: true, ..table.shape };
    Ok(table)
}

fn text(input: &Input, opening: Opening, report: &mut Report) -> Result<Option<Table>> {
    let options = opening.options;
    let text = TextFile::new(input, options)?;
    let start = start_of(text.open()?)?;
    refuse_other_formats(&start)?;
    if options.encoding.is_none() && text.encoding.output_encoding() != encoding_rs::UTF_8 {
        report
            .note(format!("the text is not UTF-8, and is read as {}; --encoding names another", text.encoding.name()));
    }
    let mut visible = start.iter().filter(|byte| !byte.is_ascii_whitespace());
    let table = match (visible.next(), visible.next()) {
        (None, _) if start.len() < input::START_BYTES => return Ok(None),
        (Some(b'{'), Some(b'"' | b'}' | b'\'' | 0xe2) | None) | (Some(b'['), Some(b'{' | b'[' | b']') | None) => {
            if !opening.picks_columns && json_events::has_event_layout(&text)? {
                json_events::table(text)
            } else {
                json_table::table(text, options)?
            }
        }
        _ => delimited::table(text, options)?,
    };
    Ok(Some(table).filter(|table| table.width() > 0))
}

fn refuse_other_formats(start: &[u8]) -> Result<()> {
    require!(
        !start.starts_with(b"FEA1\0"),
        "this is Feather's first version, which is not read; write it as version 2"
    );
    let has_closing_tag = start.windows(2).any(|pair| pair == b"</" || pair == b"/>");
    require!(
        !matches!(start.trim_ascii_start(), [b'<', next, ..] if has_closing_tag || b"?!".contains(next)),
        "this is XML or HTML, which is not read; export the table as CSV, JSON or a workbook"
    );
    require!(
        !start.iter().any(|byte| matches!(byte, 0..=8 | 14..=25)),
        "this is not JSON, Parquet, a spreadsheet or delimited text, nor Arrow. If it is text in UTF-16 or UTF-32, save it \
         as UTF-8 or pass --encoding utf-16le. If it is packed other than by zip, tar, gzip, zstd, bzip2 or xz, unpack it"
    );
    let mut lines = start.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii).filter(|line| !line.is_empty());
    let is_remark = |line: &[u8]| [&b"```"[..], b"//", b"#"].iter().any(|mark| line.starts_with(mark));
    require!(
        !(lines.next().is_some_and(is_remark) && lines.next().is_some_and(|line| matches!(line[0], b'{' | b'['))),
        "line 1: the JSON follows a comment or a code fence; remove it"
    );
    Ok(())
}
