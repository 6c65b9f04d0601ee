//! Event files that are written locally first, so that nothing reaches the store until all of it is known to be good.

use super::{EncodedGroup, Event, EventWriter, Owner, Owners, to_batch};
use anyhow::{Context, Result};
use arrow::array::RecordBatch;
use crossrec_store::parquet::BATCH_ROWS;
use crossrec_store::{FileInfo, Store};
use parquet::file::writer::SerializedFileWriter;
use std::fs::File;
use std::path::{Path, PathBuf};
use tempfile::{NamedTempFile, TempPath};

const FILE_ROWS: usize = 4 << 20;
/// One file is copied while another waits for the disk.
const UPLOADS_AT_ONCE: usize = 3;
/// With large properties, a batch of the usual length would not fit in memory.
const WAITING_PROPERTIES: usize = 100_000;

pub struct Staging {
    folder: PathBuf,
    waiting: Vec<Event>,
    waiting_properties: usize,
    open: Option<(EventWriter<NamedTempFile>, usize, Owners)>,
    /// Only one of this and `open` is ever open, so that the files keep the order of the events.
    open_for_groups: Option<(SerializedFileWriter<NamedTempFile>, usize)>,
    closed: Vec<NamedTempFile>,
}

impl Staging {
    pub fn new(temp_dir: &Path) -> Self {
        Self {
            folder: temp_dir.to_owned(),
            waiting: Vec::new(),
            waiting_properties: 0,
            open: None,
            open_for_groups: None,
            closed: Vec::new(),
        }
    }

    pub fn add(&mut self, event: Event) -> Result<()> {
        self.waiting_properties += event
            .properties
            .values()
            .map(|value| 1 + value.as_str().map_or(crossrec_base::json::as_list(value).len(), |text| text.len() / 64))
            .sum::<usize>();
        self.waiting.push(event);
        if self.waiting.len() >= BATCH_ROWS || self.waiting_properties >= WAITING_PROPERTIES {
            self.write_waiting()
        } else {
            Ok(())
        }
    }

    fn write_waiting(&mut self) -> Result<()> {
        let batch = to_batch(&self.waiting)?;
        self.waiting.clear();
        self.waiting_properties = 0;
        self.add_batch(&batch)
    }

    pub fn add_batch(&mut self, batch: &RecordBatch) -> Result<()> {
        self.add_batch_of(&Owner::Nobody, batch)
    }

    /// An import need not name itself here, since the names of its files do.
    pub fn add_batch_of(&mut self, owner: &Owner, batch: &RecordBatch) -> Result<()> {
        if batch.num_rows() == 0 {
            return Ok(());
        }
        self.closed.extend(self.open_for_groups.take().map(|(file, _)| file.into_inner()).transpose()?);
        let no_room = || format!("cannot write a temporary file in {}", self.folder.display());
        let (mut writer, rows, mut owners) = match self.open.take() {
            Some(open) => open,
            None => {
                (EventWriter::new(NamedTempFile::new_in(&self.folder).with_context(no_room)?)?, 0, Owners::default())
            }
        };
        writer.write(batch).with_context(no_room)?;
        owners.extend(owner, batch.num_rows() as u64);
        match rows + batch.num_rows() {
            rows if rows < FILE_ROWS => self.open = Some((writer, rows, owners)),
            _ => self.closed.push(writer.finish_with(&owners)?),
        }
        Ok(())
    }

    pub fn add_encoded(&mut self, group: EncodedGroup) -> Result<()> {
        self.write_waiting()?;
        self.closed.extend(self.open.take().map(|(writer, _, owners)| writer.finish_with(&owners)).transpose()?);
        let no_room = || format!("cannot write a temporary file in {}", self.folder.display());
        let (mut file, rows) = match self.open_for_groups.take() {
            Some(open) => open,
            None => (EventWriter::new(NamedTempFile::new_in(&self.folder).with_context(no_room)?)?.for_groups()?, 0),
        };
        let rows = rows + group.rows;
        group.append_to(&mut file).with_context(no_room)?;
        if rows < FILE_ROWS {
            self.open_for_groups = Some((file, rows))
        } else {
            self.closed.push(file.into_inner()?)
        }
        Ok(())
    }

    /// Rows that follow get a row group of their own, which readers can skip or pick by its statistics.
    pub fn end_row_group(&mut self) -> Result<()> {
        self.write_waiting()?;
        self.open.iter_mut().try_for_each(|(writer, ..)| writer.end_row_group())
    }

    pub fn finish(mut self) -> Result<StagedFiles> {
        self.write_waiting()?;
        self.closed.extend(self.open.map(|(writer, _, owners)| writer.finish_with(&owners)).transpose()?);
        self.closed.extend(self.open_for_groups.map(|(file, _)| file.into_inner()).transpose()?);
        Ok(StagedFiles(self.closed.into_iter().map(NamedTempFile::into_temp_path).collect()))
    }

    pub fn upload(self, store: &Store, stem: &str) -> Result<Vec<String>> {
        self.finish()?.upload(store, stem)
    }
}

/// Whole event files in the temporary folder, which last as long as this does.
#[derive(Default)]
pub struct StagedFiles(Vec<TempPath>);

impl StagedFiles {
    pub fn append(&mut self, others: Self) {
        self.0.extend(others.0);
    }

    /// Each file with the store that it can be read from.
    pub fn list(&self) -> Result<Vec<(Store, FileInfo)>> {
        let find = |path: &TempPath| {
            let (folder, name) =
                Store::open(&path.to_string_lossy())?.split_last().context("a staged file has no name")?;
            Ok((folder.clone(), folder.head(&name)?))
        };
        self.0.iter().map(find).collect()
    }

    /// Puts the files in the store, durably, as `<stem>-<number>.parquet`. Returns their paths.
    pub fn upload(&self, store: &Store, stem: &str) -> Result<Vec<String>> {
        let upload = |(number, file): (usize, &TempPath)| {
            let path = format!("{stem}-{number}.parquet");
            store.upload(&path, File::open(file)?)?;
            store.sync(&path).map(|()| path)
        };
        let mut files = self.0.iter().enumerate().peekable();
        let mut paths = Vec::new();
        while files.peek().is_some() {
            std::thread::scope(|scope| {
                let threads =
                    Vec::from_iter(files.by_ref().take(UPLOADS_AT_ONCE).map(|file| scope.spawn(move || upload(file))));
                threads.into_iter().try_for_each(|thread| {
                    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)).map(|path| paths.push(path))
                })
            })?;
        }
        Ok(paths)
    }
}
