//! The event files of a store at one moment.

use super::Ledger;
use super::ledger::{LIVE_FOLDER, RunKind, file_name};
use crate::ledger::has_our_name;
use anyhow::{Result, bail};
use crossrec_base::error::quoted_list;
use crossrec_store::{FileInfo, Store};
use std::collections::BTreeSet;

const CODECS: [&str; 8] = ["gzip", "gz", "snappy", "zstd", "zst", "lz4", "brotli", "br"];

/// A table whose own log says which of its files count. Its files alone would give wrong events.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct ForeignTable {
    /// The table's folder is either empty or ends in `/`.
    pub folder: String,
    pub format: &'static str,
}

impl ForeignTable {
    /// The tables among some files, known by their logs.
    pub fn find(files: &[FileInfo]) -> Vec<Self> {
        let of = |file: &FileInfo| {
            let path = format!("/{}", file.path);
            let is_iceberg = file_name(&path).contains(".metadata.json");
            let signs =
                [("/_delta_log/", "Delta", true), ("/.hoodie/", "Hudi", true), ("/metadata/", "Iceberg", is_iceberg)];
            let mut signs = signs.into_iter().filter(|sign| sign.2);
            signs.find_map(|(log, format, _)| Some(Self { folder: path[1..=path.find(log)?].to_owned(), format }))
        };
        files.iter().filter_map(of).collect::<BTreeSet<_>>().into_iter().collect()
    }

    pub fn explain(&self, store: &Store) -> String {
        format!(
            "{} is a table in the {} format, which is neither read nor changed; write its current rows as plain Parquet to a folder of their own",
            store.describe(&self.folder),
            self.format
        )
    }
}

#[derive(Default)]
pub struct Listing {
    pub files: Vec<FileInfo>,
    /// Files that are not Parquet by their name, which someone may have expected us to read.
    pub strays: Vec<String>,
    /// Other tools' files without a byte. One may be a folder's marker, a file that is still being written, or one that has lost its events.
    pub empty: Vec<String>,
    /// What a killed run has left while it rewrote another tool's file.
    pub drafts: Vec<String>,
    pub ledger: Ledger,
    pub tables: Vec<ForeignTable>,
    /// The number of all files that were listed, hidden ones included.
    pub entries: usize,
}

/// Spark's files for Hive end in `.c000`, and pandas' examples in `.parquet.gzip`.
fn is_parquet(file: &FileInfo) -> bool {
    let name = file_name(&file.path).to_lowercase();
    let mut extensions = name.split('.').skip(1).collect::<Vec<_>>().into_iter().rev();
    let is_part =
        |text: &str| text.strip_prefix('c').is_some_and(|number| number.len() == 3 && number.parse::<u16>().is_ok());
    match extensions.next() {
        None => true,
        Some(last) => {
            let extension = if CODECS.contains(&last) { extensions.next().unwrap_or_default() } else { last };
            ["parquet", "parq", "pq"].contains(&extension) || is_part(extension)
        }
    }
}

impl Listing {
    pub fn read(store: &Store) -> Result<Self> {
        let mut ledger = Ledger::read(store)?;
        for _ in 0..50 {
            let found = store.list("");
            // A listing takes time, so it holds only if the ledger stood still meanwhile.
            let before = std::mem::replace(&mut ledger, Ledger::read(store)?);
            if before.revision == ledger.revision {
                return Ok(Self::sort_out(found?, ledger));
            }
        }
        bail!("{} kept changing while it was listed; try again when fewer imports are running", store.location())
    }

    fn sort_out(found: Vec<FileInfo>, ledger: Ledger) -> Self {
        let entries = found.len();
        let tables = ForeignTable::find(&found);
        let is_bookkeeping = |path: &str| {
            path.ends_with(".crc") || path.split('/').any(|part| part.starts_with(['_', '.']) && !part.contains('='))
        };
        let is_in_table = |path: &str| {
            let is_ours = path.starts_with(LIVE_FOLDER) || RunKind::of(path).is_some();
            !is_ours && tables.iter().any(|table| path.starts_with(&table.folder))
        };
        let mut listing = Self { entries, ..Self::default() };
        for file in found {
            if file_name(&file.path).starts_with(crossrec_store::DRAFT_PREFIX) {
                listing.drafts.push(file.path);
            } else if is_bookkeeping(&file.path) || ledger.hides(&file) || is_in_table(&file.path) {
                continue;
            } else if file.size == 0 && !has_our_name(&file.path) {
                listing.empty.push(file.path);
            } else if is_parquet(&file) {
                listing.files.push(file);
            } else {
                listing.strays.push(file.path);
            }
        }
        Self { ledger, tables, ..listing }
    }

    /// Refuses a store that is itself another system's table, since nearly all of its events would be missed.
    pub fn require_plain_store(&self, store: &Store) -> Result<()> {
        let at_top = self.tables.iter().find(|table| table.folder.is_empty());
        at_top.map_or(Ok(()), |table| Err(crossrec_base::bad_input!("{}", table.explain(store))))
    }

    /// What lies in the store and is not read.
    pub fn warnings(&self, store: &Store) -> Vec<String> {
        let strays = (!self.strays.is_empty()).then(|| {
            format!(
                "files in the event store were not read, since they are not Parquet or have an unusable name: {}. Use `trainer import`",
                quoted_list(&self.strays)
            )
        });
        self.tables.iter().map(|table| table.explain(store)).chain(strays).collect()
    }
}
