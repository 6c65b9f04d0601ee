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
const NOT_DATA: [&str; 7] = [".md", ".html", ".pdf", ".crc", ".py", ".sh", "engine.json"];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Empty,
    Json,
    Parquet,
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

fn binary_format(start: &[u8]) -> Option<Format> {
    match start {
        [b'P', b'A', b'R', b'1', second, ..] if !second.is_ascii_graphic() => Some(Format::Parquet),
        [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => Some(Format::Spreadsheet),
        _ => None,
    }
}

impl Input {
    pub fn find(arguments: &[String], temp_dir: &Path) -> Result<Vec<Self>> {
        let mut inputs = Vec::new();
        for argument in arguments {
            let (path, mut room) = (Path::new(argument), u64::MAX);
            let found = if argument == "-" {
                vec![Self::copied("standard input", archives::copy(std::io::stdin().lock(), &mut room, temp_dir)?)?]
            } else if path.exists() && !path.is_file() && !path.is_dir() {
                vec![Self::copied(argument, archives::copy(std::fs::File::open(path)?, &mut room, temp_dir)?)?]
            } else {
                Self::in_store(argument)?
            };
            for input in found {
                let (name, mut room) = (input.name.clone(), archives::most_unpacked(input.file.size));
                let mut unpacked = Vec::new();
                input.unpack_into(&mut unpacked, MOST_LAYERS, &mut room, temp_dir).context(name)?;
                inputs.append(&mut unpacked);
            }
        }
        Ok(inputs)
    }

    /// Adds this file, or the files that it holds.
    fn unpack_into(self, inputs: &mut Vec<Self>, layers: usize, room: &mut u64, temp_dir: &Path) -> Result<()> {
        let start = start_of(self.content()?)?;
        let is_packed_binary = archives::is_compressed(&start_of(self.raw())?) && binary_format(&start).is_some();
        let members = if is_packed_binary {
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

    fn in_store(argument: &str) -> Result<Vec<Self>> {
        let store = Store::open_argument(argument)?;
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
        if let Some(table) = ForeignTable::find(&files).first() {
            refuse!("{}", table.explain(&store));
        }
        files.retain(|file| is_data(&file.path));
        require!(!files.is_empty(), "{argument}: no such file, and no folder with files to import");
        let input = |file: FileInfo| Self {
            name: format!("{}/{}", argument.trim_end_matches('/'), file.path),
            store: store.clone(),
            file,
            _copy: None,
            code_page: OnceLock::new(),
        };
        Ok(files.into_iter().map(input).collect())
    }

    fn copied(name: &str, copy: TempPath) -> Result<Self> {
        let found = Self::in_store(&copy.to_string_lossy())?.pop().context("the copy has vanished")?;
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

    pub fn format(&self, options: &ReadOptions) -> Result<Format> {
        if let Some(format) = binary_format(&start_of(self.content()?)?) {
            return Ok(format);
        }
        let start = start_of(self.decoded(options, None)?)?;
        if start.iter().any(|byte| matches!(byte, 0..=8 | 14..=25)) {
            refuse!(
                "this is not JSON, Parquet, a spreadsheet or delimited text; if it is packed other than by zip, tar, gzip, zstd, bzip2 or xz, unpack it"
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
            (None, _) if (start.len() as u64) < SNIFFED_BYTES => Format::Empty,
            (Some(b'{'), Some(b'"' | b'}' | b'\'' | 0xe2) | None) | (Some(b'['), Some(b'{' | b'[' | b']') | None) => {
                Format::Json
            }
            _ => Format::Delimited,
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
