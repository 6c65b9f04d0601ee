//! Finds the files to import, and tells their format from their content.

use crate::lines::read_error;
use crate::options::ReadOptions;
use crate::{archives, code_pages};
use anyhow::{Context, Result};
use crossrec_base::error::quoted;
use crossrec_base::{bad_input, refuse, require, text};
use crossrec_events::ForeignTable;
use crossrec_store::{FileInfo, Store, if_found};
use encoding_rs::{Encoding, UTF_8};
use encoding_rs_io::DecodeReaderBytesBuilder;
use std::io::{BufRead, BufReader, Cursor, Read};
use std::path::Path;
use std::sync::OnceLock;
use tempfile::TempPath;

/// Archives within archives.
const MOST_LAYERS: usize = 3;
const SNIFFED_BYTES: u64 = 4096;
pub(crate) const ARROW_STREAM_START: &[u8] = &[0xff; 4];
const NOT_DATA: [&str; 7] = [".md", ".html", ".pdf", ".crc", ".py", ".sh", "engine.json"];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum FileKind {
    Empty,
    Json,
    Parquet,
    Arrow,
    Spreadsheet,
    Delimited,
}

pub struct Input {
    /// The file's name as the user gave it.
    pub name: String,
    pub store: Store,
    pub file: FileInfo,
    /// The copy of a pipe, of an archive's file, or of a compressed file that must be read out of order.
    _copy: Option<TempPath>,
    code_page: OnceLock<Option<&'static Encoding>>,
}

fn start_of(content: impl Read) -> Result<Vec<u8>> {
    let mut start = Vec::new();
    content.take(SNIFFED_BYTES).read_to_end(&mut start).map_err(read_error)?;
    Ok(start)
}

fn is_data(path: &str) -> bool {
    let name = path.rsplit('/').next().unwrap_or_default().to_lowercase();
    let is_hidden =
        path.split('/').any(|part| part.starts_with(['.', '_', '~']) && part != ".." && !part.contains('='));
    !(is_hidden
        || name.starts_with("readme")
        || name.starts_with("license")
        || NOT_DATA.iter().any(|end| name.ends_with(end)))
}

fn binary_format(start: &[u8]) -> Option<FileKind> {
    match start {
        [b'P', b'A', b'R', b'1', second, ..] if !second.is_ascii_graphic() => Some(FileKind::Parquet),
        _ if start.starts_with(b"ARROW1\0") || start.starts_with(ARROW_STREAM_START) => Some(FileKind::Arrow),
        [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => Some(FileKind::Spreadsheet),
        _ => None,
    }
}

/// For a pattern such as `exports/*.csv`, the folder before its first wildcard, and the rest.
pub fn split_pattern(argument: &str) -> Option<(&str, &str)> {
    Some(match argument[..argument.find(['*', '?', '['])?].rfind('/') {
        Some(slash) => argument.split_at(slash + 1),
        None => (".", argument),
    })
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
        let kind = binary_format(&start);
        let is_compressed = archives::is_compressed(&start_of(self.raw())?);
        let members = if (is_compressed && kind.is_some()) || (kind == Some(FileKind::Arrow) && self.store.is_remote())
        {
            Some(vec![(String::new(), archives::copy(self.content()?, room, temp_dir)?)])
        } else if archives::is_zip(&start) {
            let copy = archives::copy(self.raw(), &mut { u64::MAX }, temp_dir)?;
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
        let Some((folder, pattern)) = split_pattern(argument).filter(|_| found.is_empty()) else { return Ok(found) };
        let pattern = glob::Pattern::new(pattern).map_err(|error| bad_input!("{argument}: {}", error.msg))?;
        Self::in_store(folder, base, Some(&pattern))
    }

    fn in_store(argument: &str, base: &Path, pattern: Option<&glob::Pattern>) -> Result<Vec<Self>> {
        let store = Store::open(&crossrec_store::locate(argument, base)?)?;
        if let Some((folder, name)) = store.split_last()
            && !store.local_folder().is_some_and(|path| path.is_dir())
            && let Some(file) = if_found(folder.head(&name))?
        {
            return Ok(vec![Self {
                name: argument.to_owned(),
                store: folder,
                file,
                _copy: None,
                code_page: OnceLock::new(),
            }]);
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
            require!(
                table.format != "Delta",
                "{} is a table in the Delta format, whose files alone would give wrong rows. Name it in `sources` (see `trainer init --sources`), or write its current rows as plain Parquet",
                store.describe(&table.folder)
            );
            refuse!("{}", table.explain(&store));
        }
        files.retain(|file| is_data(&file.path));
        let input = |file: FileInfo| Self {
            name: format!("{}/{}", argument.trim_end_matches('/'), file.path),
            store: store.clone(),
            file,
            _copy: None,
            code_page: OnceLock::new(),
        };
        Ok(files.into_iter().map(input).collect())
    }

    /// The temporary file lasts as long as the input.
    pub fn copied(name: &str, copy: TempPath) -> Result<Self> {
        let found =
            Self::in_store(&copy.to_string_lossy(), Path::new("/"), None)?.pop().context("the copy has vanished")?;
        Ok(Self { name: name.to_owned(), _copy: Some(copy), ..found })
    }

    pub fn location(&self) -> String {
        self.store.describe(&self.file.path)
    }

    fn raw(&self) -> impl Read + use<> {
        self.store.reader(&self.file)
    }

    /// The bytes, decompressed.
    pub fn content(&self) -> Result<Box<dyn Read>> {
        archives::decompress(self.raw(), self.file.size)
    }

    /// The code page of text that is not Unicode, unless one is given.
    pub fn guessed_code_page(&self, options: &ReadOptions) -> Result<Option<&'static Encoding>> {
        if let Some(&known) = self.code_page.get() {
            return Ok(known);
        }
        let is_settled = options.encoding.is_some() || text::evident_encoding(&start_of(self.content()?)?)?.is_some();
        let guess = if is_settled { None } else { code_pages::guess(self.content()?)? };
        Ok(*self.code_page.get_or_init(|| guess))
    }

    /// The text in UTF-8, without its byte-order mark.
    pub fn text(&self, options: &ReadOptions) -> Result<Box<dyn BufRead>> {
        self.decoded(options, self.guessed_code_page(options)?)
    }

    fn decoded(&self, options: &ReadOptions, guessed: Option<&'static Encoding>) -> Result<Box<dyn BufRead>> {
        let mut content = self.content()?;
        let start = start_of(&mut content)?;
        let named = options.encoding.as_deref().map(|label| {
            let label = label.to_lowercase().replace("latin-", "latin").replace("cp932", "shift_jis");
            Encoding::for_label(label.as_bytes()).ok_or_else(|| {
                bad_input!("--encoding {} is unknown; try windows-1252, windows-1251 or shift_jis", quoted(&label))
            })
        });
        let encoding =
            text::evident_encoding(&start)?.or(named.transpose()?).or(guessed).filter(|&encoding| encoding != UTF_8);
        let decoder = DecodeReaderBytesBuilder::new()
            .encoding(encoding)
            .utf8_passthru(true)
            .strip_bom(true)
            .build(Cursor::new(start).chain(content));
        Ok(Box::new(BufReader::with_capacity(256 << 10, decoder)))
    }

    pub fn kind(&self, options: &ReadOptions) -> Result<FileKind> {
        let start = start_of(self.content()?)?;
        if let Some(kind) = binary_format(&start) {
            return Ok(kind);
        }
        require!(
            !start.starts_with(b"FEA1\0"),
            "this is Feather's first version, which is not read; write it as version 2"
        );
        let start = start_of(self.decoded(options, None)?)?;
        let has_closing_tag = start.windows(2).any(|pair| pair == b"</" || pair == b"/>");
        require!(
            !matches!(start.trim_ascii_start(), [b'<', next, ..] if has_closing_tag || b"?!".contains(next)),
            "this is XML or HTML, which is not read; export the table as CSV, JSON or a workbook"
        );
        if start.iter().any(|byte| matches!(byte, 0..=8 | 14..=25)) {
            refuse!(
                "this is not JSON, Parquet, a spreadsheet or delimited text, nor Arrow; if it is packed other than by zip, tar, gzip, zstd, bzip2 or xz, unpack it"
            );
        }
        let lines = || start.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii).filter(|line| !line.is_empty());
        let is_remark = |line: &[u8]| [&b"```"[..], b"//", b"#"].iter().any(|mark| line.starts_with(mark));
        require!(
            !(lines().next().is_some_and(is_remark)
                && lines().nth(1).is_some_and(|line| matches!(line[0], b'{' | b'['))),
            "line 1: the JSON follows a comment or a code fence; remove it"
        );
        let mut visible = start.iter().filter(|byte| !byte.is_ascii_whitespace());
        Ok(match (visible.next(), visible.next()) {
            (None, _) if (start.len() as u64) < SNIFFED_BYTES => FileKind::Empty,
            (Some(b'{'), Some(b'"' | b'}' | b'\'' | 0xe2) | None) | (Some(b'['), Some(b'{' | b'[' | b']') | None) => {
                FileKind::Json
            }
            _ => FileKind::Delimited,
        })
    }

    /// The same for the same bytes read in the same way, wherever the file lies.
    pub fn fingerprint(&self, options: &ReadOptions) -> Result<String> {
        let mut hasher = blake3::Hasher::new();
        // Flags that are not given are left out, so that adding a flag later changes no stored fingerprint.
        let mut flags: serde_json::Map<_, _> = serde_json::from_value(serde_json::to_value(options)?)?;
        flags.retain(|_, value| !(value.is_null() || *value == false || value.as_array().is_some_and(Vec::is_empty)));
        flags.sort_keys();
        let partitions: Vec<&str> = self.file.path.split('/').filter(|part| part.contains('=')).collect();
        hasher.update(&serde_json::to_vec(&(flags, partitions))?);
        hasher.update_reader(self.raw()).map_err(read_error)?;
        Ok(hasher.finalize().to_hex()[..32].to_owned())
    }
}
