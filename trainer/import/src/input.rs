//! Finds the files to import, and tells their format from their content.

use super::ReadOptions;
use anyhow::{Context, Result};
use crossrec_schemas::error::quoted;
use crossrec_schemas::store::{FileInfo, Store, if_found};
use crossrec_schemas::{bad_input, refuse, require, text};
use encoding_rs::{Encoding, UTF_8};
use encoding_rs_io::DecodeReaderBytesBuilder;
use std::io::{BufRead, BufReader, Cursor, Read};
use std::path::Path;
use tempfile::NamedTempFile;

const GZIP: &[u8] = b"\x1f\x8b";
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
    /// As the user gave it.
    pub name: String,
    pub store: Store,
    pub file: FileInfo,
    /// The copy of a pipe, or of a compressed file that must be read out of order.
    _copy: Option<NamedTempFile>,
}

fn start_of(content: impl Read) -> Result<Vec<u8>> {
    let mut start = Vec::new();
    content.take(SNIFFED_BYTES).read_to_end(&mut start).map_err(read_error)?;
    Ok(start)
}

/// A damaged archive is the user's to mend; a store's failure is not.
pub fn read_error(error: std::io::Error) -> anyhow::Error {
    match error.kind() {
        std::io::ErrorKind::Other => anyhow::anyhow!("{error}"),
        _ => bad_input!("the file is damaged or cut short ({error}); copy it again"),
    }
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
            let path = Path::new(argument);
            if argument == "-" {
                inputs.push(Self::copy_of("standard input", std::io::stdin().lock(), temp_dir)?);
            } else if path.exists() && !path.is_file() && !path.is_dir() {
                inputs.push(Self::copy_of(argument, std::fs::File::open(path)?, temp_dir)?);
            } else {
                inputs.extend(Self::in_store(argument)?);
            }
        }
        let unpack = |input: Self| match start_of(input.raw())?.starts_with(GZIP)
            && binary_format(&start_of(input.content()?)?).is_some()
        {
            true => Self::copy_of(&input.name, input.content()?, temp_dir),
            false => Ok(input),
        };
        inputs
            .into_iter()
            .map(|input| {
                let name = input.name.clone();
                unpack(input).context(name)
            })
            .collect()
    }

    fn in_store(argument: &str) -> Result<Vec<Self>> {
        let store = Store::open_argument(argument)?;
        if let Some((folder, name)) = store.split_last()
            && !store.local_folder().is_some_and(|path| path.is_dir())
            && let Some(file) = if_found(folder.head(&name))?
        {
            return Ok(vec![Self { name: argument.to_owned(), store: folder, file, _copy: None }]);
        }
        let is_data = |file: &FileInfo| {
            let name = file.path.rsplit('/').next().unwrap_or_default().to_lowercase();
            let is_hidden = file.path.split('/').any(|part| part.starts_with(['.', '_', '~']) && !part.contains('='));
            !(is_hidden
                || name.starts_with("readme")
                || name.starts_with("license")
                || NOT_DATA.iter().any(|end| name.ends_with(end)))
        };
        let files: Vec<_> = store.list("")?.into_iter().filter(is_data).collect();
        require!(!files.is_empty(), "{argument}: no such file, and no folder with files to import");
        let input = |file: FileInfo| Self {
            name: format!("{}/{}", argument.trim_end_matches('/'), file.path),
            store: store.clone(),
            file,
            _copy: None,
        };
        Ok(files.into_iter().map(input).collect())
    }

    fn copy_of(name: &str, mut content: impl Read, temp_dir: &Path) -> Result<Self> {
        let mut copy = NamedTempFile::new_in(temp_dir)?;
        std::io::copy(&mut content, &mut copy)
            .with_context(|| format!("cannot copy {name} to {}", temp_dir.display()))?;
        let found = Self::in_store(&copy.path().to_string_lossy())?.pop().context("the copy has vanished")?;
        Ok(Self { name: name.to_owned(), _copy: Some(copy), ..found })
    }

    pub fn location(&self) -> String {
        self.store.describe(&self.file.path)
    }

    fn raw(&self) -> impl Read + use<> {
        self.store.reader(&self.file)
    }

    /// The bytes, unzipped.
    pub fn content(&self) -> Result<Box<dyn Read>> {
        let mut raw = BufReader::with_capacity(64 << 10, self.raw());
        Ok(if raw.fill_buf().map_err(read_error)?.starts_with(GZIP) {
            Box::new(flate2::bufread::MultiGzDecoder::new(raw))
        } else {
            Box::new(raw)
        })
    }

    /// The text without its byte-order mark: in UTF-8 if its encoding is given or evident, and otherwise as it is.
    pub fn text(&self, options: &ReadOptions) -> Result<Box<dyn BufRead>> {
        let mut content = self.content()?;
        let start = start_of(&mut content)?;
        let named = options.encoding.as_deref().map(|label| {
            let label = label.to_lowercase().replace("latin-", "latin").replace("cp932", "shift_jis");
            Encoding::for_label(label.as_bytes()).ok_or_else(|| {
                bad_input!("--encoding {} is unknown; try windows-1252, windows-1251 or shift_jis", quoted(&label))
            })
        });
        let encoding = text::evident_encoding(&start)?.or(named.transpose()?).filter(|&encoding| encoding != UTF_8);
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
        let start = start_of(self.text(options)?)?;
        if start.iter().any(|byte| matches!(byte, 0..=8 | 14..=25)) {
            refuse!(
                "this is not JSON, Parquet, a spreadsheet or delimited text; if it is compressed other than by gzip, unpack it"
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
