//! Compressed files and archives, within the limit on what they unpack to.

use super::lines::read_error;
use anyhow::{Context, Result};
use crossrec_base::error::contain_panic;
use crossrec_base::{bad_input, limits, require};
use std::cell::Cell;
use std::fs::File;
use std::io::{self, BufRead, Read, Write};
use std::path::Path;
use tempfile::{NamedTempFile, TempPath};

/// An xz file says how much memory it needs.
const XZ_MEMORY: u64 = 256 << 20;
/// A tar file's reader holds a member's long name and attributes in memory, whatever length they claim.
const TAR_HEADER_BYTES: u64 = 4 << 20;

pub fn most_unpacked(packed_bytes: u64) -> u64 {
    packed_bytes.saturating_mul(limits::UNPACKED_RATIO).max(limits::UNPACKED_BYTES)
}

pub fn is_compressed(start: &[u8]) -> bool {
    matches!(start, [0x1f, 0x8b, ..] | [0x28, 0xb5, 0x2f, 0xfd, ..] | [0xfd, b'7', b'z', b'X', b'Z', 0, ..])
        || is_bzip2(start)
}

fn is_bzip2(start: &[u8]) -> bool {
    matches!(start, [b'B', b'Z', b'h', b'1'..=b'9', 0x31 | 0x17, 0x41 | 0x72, ..])
}

pub fn is_zip(start: &[u8]) -> bool {
    matches!(start, [b'P', b'K', 3, 4, ..] | [b'P', b'K', 5, 6, ..])
}

pub fn is_tar(start: &[u8]) -> bool {
    start.get(257..263).is_some_and(|magic| magic == b"ustar\0" || magic == b"ustar ") && start[..257].contains(&0)
}

/// Counts what a decoder gives, and blames the file for its errors.
struct Unpacking<R> {
    decoder: R,
    room: u64,
}

impl<R: Read> Read for Unpacking<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let is_the_stores = |error: &io::Error| error.get_ref().is_some_and(|cause| cause.is::<StoreFailure>());
        let blame = |error: io::Error| {
            if is_the_stores(&error) { error } else { io::Error::new(io::ErrorKind::InvalidData, error) }
        };
        let read = self.decoder.read(buffer).map_err(blame)?;
        self.room = self.room.checked_sub(read as u64).ok_or(io::ErrorKind::FileTooLarge)?;
        Ok(read)
    }
}

/// Passes through a decoder, whose own errors have the same kind.
#[derive(Debug)]
struct StoreFailure(io::Error);

impl std::fmt::Display for StoreFailure {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.0.fmt(out)
    }
}

impl std::error::Error for StoreFailure {}

struct FromStore<R>(R);

impl<R: Read> Read for FromStore<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).map_err(|error| io::Error::other(StoreFailure(error)))
    }
}

/// The bytes of a file, unpacked if they are in gzip, zstd, bzip2 or xz.
pub fn decompress(raw: impl Read + 'static, size: u64) -> Result<Box<dyn Read>> {
    let mut raw = io::BufReader::with_capacity(64 << 10, FromStore(raw));
    let start = raw.fill_buf().map_err(read_error)?;
    if !is_compressed(start) {
        return Ok(Box::new(raw));
    }
    let decoder: Box<dyn Read> = match start[0] {
        0x1f => Box::new(flate2::bufread::MultiGzDecoder::new(raw)),
        0x28 => Box::new(zstd::Decoder::with_buffer(raw)?),
        b'B' => Box::new(bzip2::bufread::MultiBzDecoder::new(raw)),
        _ => {
            let stream = liblzma::stream::Stream::new_stream_decoder(XZ_MEMORY, liblzma::stream::CONCATENATED)?;
            Box::new(liblzma::bufread::XzDecoder::new_stream(raw, stream))
        }
    };
    Ok(Box::new(Unpacking { decoder, room: most_unpacked(size) }))
}

/// Copies to a temporary file, and takes the bytes from `room`.
pub fn copy(content: impl Read, room: &mut u64, temp_dir: &Path) -> Result<TempPath> {
    let no_room = || format!("cannot write a temporary file in {}", temp_dir.display());
    let mut file = NamedTempFile::new_in(temp_dir).with_context(no_room)?;
    let mut buffer = vec![0; 256 << 10];
    let mut content = Unpacking { decoder: content, room: *room };
    while let read @ 1.. = content.read(&mut buffer).map_err(read_error)? {
        file.write_all(&buffer[..read]).with_context(no_room)?;
    }
    *room = content.room;
    Ok(file.into_temp_path())
}

/// The names and copies of an archive's files. Names never become paths on this machine.
pub type Members = Vec<(String, TempPath)>;

pub fn check_count(files: usize) -> Result<()> {
    require!(
        files <= limits::ARCHIVE_FILES,
        "the archive is past the limit of {} files; unpack it",
        limits::ARCHIVE_FILES
    );
    Ok(())
}

/// `None` for a workbook, which is a zip archive too.
pub fn unzip(file: File, is_wanted: fn(&str) -> bool, room: &mut u64, temp_dir: &Path) -> Result<Option<Members>> {
    let damaged = |error| bad_input!("the zip archive cannot be read ({error}); copy it again, or unpack it");
    let opened = contain_panic(|| zip::ZipArchive::new(file)).unwrap_or(Err(zip::result::ZipError::FileNotFound));
    let mut archive = opened.map_err(damaged)?;
    let mut members = Members::new();
    if archive.decompressed_size().is_some_and(|size| size > u128::from(*room)) {
        return Err(read_error(io::ErrorKind::FileTooLarge.into()));
    }
    if ["[Content_Types].xml", "mimetype"].iter().any(|name| archive.index_for_name(name).is_some()) {
        return Ok(None);
    }
    check_count(archive.len())?;
    for index in 0..archive.len() {
        let member = archive.by_index(index).map_err(damaged)?;
        let name = String::from_utf8_lossy(member.name_raw()).into_owned();
        if member.is_file() && is_wanted(&name) {
            members.push((name, copy(member, room, temp_dir)?));
        }
    }
    Ok(Some(members))
}

/// Reads only as many bytes as it has been allowed.
struct Rationed<'a, R>(R, &'a Cell<u64>);

impl<R: Read> Read for Rationed<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.0.read(buffer)?;
        let too_long = || io::Error::other("a member's name or attributes are too long");
        self.1.set(self.1.get().checked_sub(read as u64).ok_or_else(too_long)?);
        Ok(read)
    }
}

pub fn untar(content: impl Read, is_wanted: fn(&str) -> bool, room: &mut u64, temp_dir: &Path) -> Result<Members> {
    let damaged = |error: io::Error| {
        read_error(if error.kind() == io::ErrorKind::Other {
            io::Error::new(io::ErrorKind::InvalidData, error)
        } else {
            error
        })
    };
    let ration = Cell::new(TAR_HEADER_BYTES);
    let mut archive = tar::Archive::new(Rationed(content, &ration));
    let mut members = Members::new();
    for (seen, member) in archive.entries().map_err(damaged)?.enumerate() {
        check_count(seen + 1)?;
        let member = member.map_err(damaged)?;
        // A sparse member's size counts its holes, which the archive does not hold.
        let stored = if member.header().entry_type().is_gnu_sparse() {
            member.header().entry_size().map_err(damaged)?
        } else {
            member.size()
        };
        ration.set(TAR_HEADER_BYTES.saturating_add(stored));
        let name = String::from_utf8_lossy(&member.path_bytes()).trim_start_matches("./").to_owned();
        if member.header().entry_type().is_file() && is_wanted(&name) {
            let size = member.size();
            let before = *room;
            members.push((name, copy(member, room, temp_dir)?));
            require!(before - *room == size, "the file is damaged or cut short; copy it again");
        }
    }
    // A compressed archive's checksum comes after its last member.
    io::copy(&mut archive.into_inner().0, &mut io::sink()).map_err(damaged)?;
    Ok(members)
}
