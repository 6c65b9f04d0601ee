//! Finds the files to read, and unpacks them.

use super::archives;
use super::lines::read_error;
use crate::options::ReadOptions;
use anyhow::{Context, Result};
use crossrec_base::{bad_input, refuse, require};
use crossrec_events::ForeignTable;
use crossrec_store::{FileInfo, Store, if_found};
use std::io::Read;
use std::path::Path;
use std::sync::Arc;
use tempfile::TempPath;

/// Archives within archives.
const MOST_LAYERS: usize = 3;
pub const START_BYTES: usize = 4096;
pub(crate) const ARROW_STREAM_START: &[u8] = &[0xff; 4];
const NOT_DATA: [&str; 7] = [".md", ".html", ".pdf", ".crc", ".py", ".sh", "engine.json"];
/// Programs give a file such an ending while they are still writing it.
const UNFINISHED: [&str; 6] = [".part", ".partial", ".filepart", ".tmp", ".crdownload", "._copying_"];

#[derive(Clone, Copy, PartialEq)]
pub enum BinaryFormat {
    Parquet,
    Arrow,
    Workbook,
}

impl BinaryFormat {
    pub fn of(start: &[u8]) -> Option<Self> {
        match start {
            [b'P', b'A', b'R', b'1', second, ..] if !second.is_ascii_graphic() => Some(Self::Parquet),
            _ if start.starts_with(b"ARROW1\0") || start.starts_with(ARROW_STREAM_START) => Some(Self::Arrow),
            [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => Some(Self::Workbook),
            _ => None,
        }
    }
}

#[derive(Clone)]
pub struct Input {
    /// The file's name as the user gave it.
    pub name: String,
    pub store: Store,
    pub file: FileInfo,
    /// The copy of a pipe, of an archive's file, or of a compressed file that must be read out of order.
    _copy: Option<Arc<TempPath>>,
}

pub fn start_of(content: impl Read) -> Result<Vec<u8>> {
    let mut start = Vec::new();
    content.take(START_BYTES as u64).read_to_end(&mut start).map_err(read_error)?;
    Ok(start)
}

fn is_data(path: &str) -> bool {
    let name = path.rsplit('/').next().unwrap_or_default().to_lowercase();
    let is_hidden =
        path.split('/').any(|part| part.starts_with(['.', '_', '~']) && part != ".." && !part.contains('='));
    !(is_hidden
        || name.starts_with("readme")
        || name.starts_with("license")
        || NOT_DATA.iter().chain(&UNFINISHED).any(|end| name.ends_with(end)))
}

/// For a pattern such as `exports/*.csv`, the folder before its first wildcard, and the rest.
pub fn split_pattern(argument: &str) -> Option<(&str, &str)> {
    Some(match argument[..argument.find(['*', '?', '['])?].rfind('/') {
        Some(slash) => argument.split_at(slash + 1),
        None => (".", argument),
    })
}

pub fn is_delta_table(store: &Store) -> Result<bool> {
    match store.local_folder() {
        Some(folder) => Ok(folder.join("_delta_log").is_dir()),
        None => Ok(!store.list("_delta_log")?.is_empty()),
    }
}

fn delta_needs_a_source(location: &str) -> String {
    format!(
        "{location} is a table in the Delta format, whose files alone would give wrong rows. Name the whole table in \
         `sources` (see `trainer init --sources`), or write its current rows as plain Parquet"
    )
}

impl Input {
    pub fn find(arguments: &[String], temp_dir: &Path) -> Result<Vec<Self>> {
        let mut inputs = Vec::new();
        for argument in arguments {
            let path = Path::new(argument);
            let mut room = u64::MAX;
            let found = if argument == "-" {
                vec![Self::copied("standard input", archives::copy(std::io::stdin().lock(), &mut room, temp_dir)?)?]
            } else if path.exists() && !path.is_file() && !path.is_dir() {
                vec![Self::copied(argument, archives::copy(std::fs::File::open(path)?, &mut room, temp_dir)?)?]
            } else {
                Self::list(argument, &std::env::current_dir()?)?
            };
            require!(!found.is_empty(), "{argument}: no such file, and no folder with files to import");
            for input in found {
                inputs.append(&mut input.unpack(temp_dir)?);
            }
        }
        Ok(inputs)
    }

    /// This file, or the files that it holds.
    pub fn unpack(self, temp_dir: &Path) -> Result<Vec<Self>> {
        let name = self.name.clone();
        let mut room = archives::most_unpacked(self.file.size);
        let mut unpacked = Vec::new();
        self.unpack_into(&mut unpacked, MOST_LAYERS, &mut room, temp_dir).context(name).map(|()| unpacked)
    }

    /// Adds this file, or the files that it holds.
    fn unpack_into(self, inputs: &mut Vec<Self>, layers: usize, room: &mut u64, temp_dir: &Path) -> Result<()> {
        let start = start_of(self.content()?)?;
        let kind = BinaryFormat::of(&start);
        let is_compressed = archives::is_compressed(&start_of(self.raw()?)?);
        let members = if (is_compressed && kind.is_some())
            || (kind == Some(BinaryFormat::Arrow) && self.store.is_remote())
        {
            Some(vec![(String::new(), archives::copy(self.content()?, room, temp_dir)?)])
        } else if archives::is_zip(&start) {
            let copy = archives::copy(self.raw()?, &mut { u64::MAX }, temp_dir)?;
            archives::unzip(std::fs::File::open(&copy)?, is_data, room, temp_dir)?
        } else {
            archives::is_tar(&start).then(|| archives::untar(self.content()?, is_data, room, temp_dir)).transpose()?
        };
        let Some(mut members) = members else {
            inputs.push(self);
            return Ok(());
        };
        require!(layers > 0, "archives are nested past the limit of {MOST_LAYERS}; unpack them");
        require!(!members.is_empty(), "the archive has no files to import");
        archives::check_count(inputs.len() + members.len())?;
        members.sort_by(|a, b| a.0.cmp(&b.0));
        members.into_iter().try_for_each(|(name, copy)| {
            let name = format!("{}/{}", self.name, crossrec_base::error::printable(&name));
            Self::copied(name.trim_end_matches('/'), copy)?.unpack_into(inputs, layers - 1, room, temp_dir)
        })
    }

    /// The files that a name, a folder or a pattern stands for, still packed. A relative one starts at `base`.
    pub fn list(argument: &str, base: &Path) -> Result<Vec<Self>> {
        let found = Self::in_store(argument, base, None)?;
        let ([], Some((folder, pattern))) = (&found[..], split_pattern(argument)) else { return Ok(found) };
        let pattern = glob::Pattern::new(pattern).map_err(|error| bad_input!("{argument}: {}", error.msg))?;
        Self::in_store(folder, base, Some(&pattern))
    }

    fn in_store(argument: &str, base: &Path, pattern: Option<&glob::Pattern>) -> Result<Vec<Self>> {
        let store = Store::open(&crossrec_store::locate(argument, base)?)?;
        if let Some((folder, name)) = store.split_last()
            && !store.local_folder().is_some_and(|path| path.is_dir())
            && let Some(file) = if_found(folder.head(&name))?
        {
            return Ok(vec![Self { name: argument.to_owned(), store: folder, file, _copy: None }]);
        }
        let mut table = store.clone();
        while let Some((above, _)) = table.split_last().filter(|(_, name)| name.contains('=')) {
            table = above;
            require!(!is_delta_table(&table)?, "{}", delta_needs_a_source(table.location()));
        }
        let mut files = store.list("")?;
        let tables = ForeignTable::find(&files);
        let within_names = glob::MatchOptions { require_literal_separator: true, ..glob::MatchOptions::new() };
        // A pattern that names a folder takes all that is in it.
        files.retain(|file| {
            pattern.is_none_or(|pattern| {
                Path::new(&file.path).ancestors().any(|path| pattern.matches_path_with(path, within_names))
            })
        });
        if let Some(table) = tables.iter().find(|table| files.iter().any(|file| file.path.starts_with(&table.folder))) {
            require!(table.format != "Delta", "{}", delta_needs_a_source(&store.describe(&table.folder)));
            refuse!("{}", table.explain(&store));
        }
        files.retain(|file| is_data(&file.path));
        let input = |file: FileInfo| Self {
            name: format!("{}/{}", argument.trim_end_matches('/'), file.path),
            store: store.clone(),
            file,
            _copy: None,
        };
        Ok(files.into_iter().map(input).collect())
    }

    /// The temporary file lasts as long as the input.
    pub fn copied(name: &str, copy: TempPath) -> Result<Self> {
        let found =
            Self::in_store(&copy.to_string_lossy(), Path::new("/"), None)?.pop().context("the copy has vanished")?;
        Ok(Self { name: name.to_owned(), _copy: Some(Arc::new(copy)), ..found })
    }

    /// Fails as for a missing file if another version has taken this one's place, so that its reader starts again.
    pub fn require_unchanged(&self) -> Result<()> {
        let changed = || format!("{} keeps changing while it is read; try again when it is whole", self.name);
        self.store.require_unchanged(&self.file).with_context(changed)
    }

    pub fn location(&self) -> String {
        self.store.describe(&self.file.path)
    }

    /// A file on disk is read without a copy in between, and stays the same file if another takes its name.
    fn raw(&self) -> Result<Box<dyn Read>> {
        let Some(folder) = self.store.local_folder() else { return Ok(Box::new(self.store.reader(&self.file))) };
        let file = std::fs::File::open(folder.join(&self.file.path))
            .with_context(|| format!("cannot read {}", self.location()))?;
        Ok(Box::new(file.take(self.file.size)))
    }

    /// The bytes, decompressed.
    pub fn content(&self) -> Result<Box<dyn Read>> {
        archives::decompress(self.raw()?, self.file.size)
    }

    /// The same for the same bytes read in the same way, wherever the file lies.
    pub fn fingerprint(&self, options: &ReadOptions) -> Result<String> {
        let mut hasher = blake3::Hasher::new();
        let mut flags = options.given();
        flags.retain(|_, value| *value != false);
        flags.sort_keys();
        let partitions: Vec<&str> = self.file.path.split('/').filter(|part| part.contains('=')).collect();
        hasher.update(&serde_json::to_vec(&(flags, partitions))?);
        hasher.update_reader(self.raw()?).map_err(read_error)?;
        Ok(hasher.finalize().to_hex()[..32].to_owned())
    }
}
