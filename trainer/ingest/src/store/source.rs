//! One source of the config, and the syncs that it has had.
//!
//! A source's syncs are numbered, and the number is a sync's fingerprint.

use super::change::Change;
use super::guards::Guards;
use super::records::{Record, SyncState};
use super::row_hashes::TAG_LENGTH;
use super::snapshot::Snapshot;
use crate::bad_rows::BadRows;
use crate::options::{ReadOptions, shell_word};
use crate::sql::{self, FetchRequest};
use anyhow::{Context, Result};
use crossrec_base::{bad_input, limits, refuse, require, text};
use crossrec_dataflow::resources::Resources;
use crossrec_events::{IMPORT_ID_LENGTH, Ledger};
use crossrec_schemas::config::Source;
use heck::ToLowerCamelCase;
use serde_json::{Map, Value};
use std::collections::BTreeSet;
use std::io::Read;
use std::path::{Path, PathBuf};
use xxhash_rust::xxh3::xxh3_64;

const SKIPPING: &str = r#"Nothing was imported; mend the row, or add "options": {"skipBadRows": true} to the source"#;

#[derive(Debug, Clone, Copy, Default, clap::Args)]
pub struct SyncFlags {
    /// Show what would change and some of the rows, and store nothing
    #[arg(long)]
    pub dry_run: bool,
    /// Compare all rows, and not only those within lookBack or in changed files
    #[arg(long)]
    pub full: bool,
    /// Go on although over a tenth of the rows or the items would go, or many rows are bad
    #[arg(long)]
    pub force: bool,
}

/// A source's `options`.
pub struct SourceSettings {
    pub skips_bad_rows: bool,
    pub bad_rows: Option<PathBuf>,
    pub read: ReadOptions,
}

impl SourceSettings {
    pub fn of(source: &Source) -> Result<Self> {
        let mut options: Map<_, _> =
            source.options.iter().map(|(key, value)| (key.to_lower_camel_case(), value.clone())).collect();
        let skips_bad_rows = match options.remove("skipBadRows").unwrap_or_default() {
            Value::Null => false,
            Value::Bool(skips) => skips,
            _ => refuse!("the option \"skipBadRows\" must be true or false"),
        };
        let bad_rows = serde_json::from_value(options.remove("badRows").unwrap_or_default());
        let bad_rows = bad_rows.map_err(|_| bad_input!("the option \"badRows\" must be a file's name"))?;
        let mut read = ReadOptions::from_json(&options)?;
        read.properties |= source.items;
        read.check().context("options")?;
        Ok(Self { skips_bad_rows, bad_rows, read })
    }
}

fn hash_of_name(source: &Source) -> String {
    format!("{:016x}", xxh3_64(source.name.as_bytes()))
}

/// It starts the ids of the source's rows.
pub fn tag_of(source: &Source) -> String {
    hash_of_name(source)[..TAG_LENGTH].to_owned()
}

/// The fingerprints of the source's syncs among those of all imports, oldest first.
pub fn syncs_of<'a>(source: &Source, imports: &'a BTreeSet<String>) -> Vec<&'a String> {
    let hash = hash_of_name(source);
    imports.iter().filter(|known| known.starts_with(&hash[..TAG_LENGTH]) && known.ends_with(&hash)).collect()
}

fn read_sql(folder: &Path, file: &str) -> Result<String> {
    let path = folder.join(file);
    let mut bytes = Vec::new();
    std::fs::File::open(&path)
        .and_then(|file| file.take(limits::CONFIG_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| bad_input!("sqlFile {} cannot be read: {error}", path.display()))?;
    require!(bytes.len() <= limits::CONFIG_BYTES, "{file} is past the limit of {} bytes", limits::CONFIG_BYTES);
    text::decode(&bytes).with_context(|| file.to_owned())
}

pub struct SourceSync<'a> {
    pub source: &'a Source,
    pub settings: SourceSettings,
    pub sql: Option<String>,
    pub flags: SyncFlags,
    folder: &'a Path,
}

impl<'a> SourceSync<'a> {
    pub fn new(source: &'a Source, folder: &'a Path, flags: SyncFlags) -> Result<Self> {
        let sql = source.sql_file.as_deref().map(|file| read_sql(folder, file)).transpose()?.or(source.sql.clone());
        Ok(Self { source, settings: SourceSettings::of(source)?, sql, flags, folder })
    }

    pub fn request(&'a self, resources: &'a Resources) -> FetchRequest<'a> {
        let all_rows =
            FetchRequest::new(self.source.urls(), self.sql.clone(), self.folder, &self.settings.read, resources);
        FetchRequest { timeout: self.source.timeout(), ..all_rows }
    }

    pub fn guards(&self) -> Guards {
        Guards {
            is_forced: self.flags.force,
            way_to_force: format!("run `trainer sync {} --force`", shell_word(&self.source.name)),
        }
    }

    /// A hash of the source's settings and its SQL.
    pub fn definition(&self) -> Result<u64> {
        let urls = Vec::from_iter(self.source.urls().values().map(|url| sql::without_password(url).0));
        Ok(xxh3_64(&serde_json::to_vec(&(urls, &self.sql, &self.source.options, self.source.look_back()))?))
    }

    /// The state that the last sync has left.
    pub fn earlier(&self, snapshot: &Snapshot) -> Result<Option<SyncState>> {
        let Some(last) = syncs_of(self.source, &snapshot.imports).pop() else { return Ok(None) };
        Ok(Record::find(snapshot.store, &Ledger::read(snapshot.store)?, last)?.and_then(|record| record.sync))
    }

    /// An empty change with the next number.
    pub fn next_change(&self, snapshot: &Snapshot) -> Result<Change> {
        let last = syncs_of(self.source, &snapshot.imports).pop();
        let number =
            last.and_then(|last| u32::from_str_radix(last.get(TAG_LENGTH..IMPORT_ID_LENGTH)?, 16).ok()).unwrap_or(0)
                + 1;
        let fingerprint = format!(
            "{}{number:0width$x}{}",
            tag_of(self.source),
            hash_of_name(self.source),
            width = IMPORT_ID_LENGTH - TAG_LENGTH
        );
        let bad_rows = BadRows::new(self.settings.skips_bad_rows, SKIPPING, &snapshot.resources.temp_dir)?;
        Ok(Change::new(
            vec![fingerprint],
            vec![format!("source {}", self.source.name)],
            &self.settings.read.to_flags(),
            bad_rows,
        ))
    }
}
