//! What a folder on disk needs beyond `object_store`: a listing that no odd name stops, quick reads, drafts, and locks.

use super::cloud::stand_in;
use super::{FileInfo, Store};
use anyhow::{Context, Result};
use bytes::Bytes;
use std::fs::File;
use std::io::{ErrorKind, Read, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::Path;
use walkdir::WalkDir;

/// Links that lead in a circle end here.
const DEEPEST: usize = 40;

/// Our folders hold personal data. The group may read them, as far as the umask allows, and nobody else.
const OWNER_AND_GROUP: u32 = 0o770;

/// Creates a folder, and any that are missing above it, closed to other accounts. One that exists stays as it is.
pub fn create_private_folder(folder: &Path) -> std::io::Result<()> {
    std::fs::DirBuilder::new().recursive(true).mode(OWNER_AND_GROUP).create(folder)
}

/// `object_store` writes `NAME#1`, and renames it when it is whole.
fn is_draft(path: &str) -> bool {
    path.rsplit_once('#').is_some_and(|(_, end)| !end.is_empty() && end.bytes().all(|byte| byte.is_ascii_digit()))
}

fn failure(error: std::io::Error) -> object_store::Error {
    object_store::Error::Generic { store: "disk", source: error.into() }
}

fn modified(meta: &std::fs::Metadata) -> i64 {
    meta.mtime().saturating_mul(1_000_000_000).saturating_add(meta.mtime_nsec())
}

/// Whether a folder can be walked on without the entry that gave this error.
fn is_harmless(error: &walkdir::Error) -> bool {
    let kind = error.io_error().map(std::io::Error::kind);
    let has_vanished = matches!(kind, Some(ErrorKind::NotFound | ErrorKind::NotADirectory));
    let is_broken_link = error.path().is_some_and(|path| path.is_symlink() && !path.exists());
    // The top of a volume has this folder, which only root may read.
    let is_lost_and_found =
        kind == Some(ErrorKind::PermissionDenied) && error.path().is_some_and(|path| path.ends_with("lost+found"));
    has_vanished || is_broken_link || is_lost_and_found || error.loop_ancestor().is_some()
}

/// The files below `start`, with their paths from `root`.
fn walk(root: &Path, start: &Path) -> std::io::Result<Vec<FileInfo>> {
    let mut found = Vec::new();
    for entry in WalkDir::new(start).follow_links(true).min_depth(1).max_depth(DEEPEST) {
        let (meta, entry) = match entry.and_then(|entry| Ok((entry.metadata()?, entry))) {
            Err(error) if is_harmless(&error) => continue,
            read => read?,
        };
        if meta.is_file() {
            let below = entry.path().strip_prefix(root).unwrap_or(entry.path());
            let path = match below.to_str() {
                Some(path) if !path.contains(|c: char| c.is_ascii_control()) => path.to_owned(),
                _ => stand_in(&below.to_string_lossy()),
            };
            found.push(FileInfo { path, size: meta.len(), modified: modified(&meta) });
        }
    }
    Ok(found)
}

impl Store {
    /// Reads on this thread, whereas `object_store` would pass the work between threads twice. If anything is amiss this
    /// gives `None`, and `object_store` is left to say what.
    pub(super) fn read_from_disk(&self, path: &str, range: Option<Range<u64>>) -> Option<Bytes> {
        let mut file = File::open((!self.is_remote()).then(|| self.describe(path))?).ok()?;
        let size = file.metadata().ok().filter(|meta| meta.is_file())?.len();
        let range = Some(range.unwrap_or(0..size)).filter(|range| range.end <= size)?;
        let length = range.end - range.start;
        let mut content = Vec::new();
        content.try_reserve_exact(length as usize).ok()?;
        file.seek(SeekFrom::Start(range.start)).ok()?;
        (file.take(length).read_to_end(&mut content).ok()? as u64 == length).then(|| content.into())
    }

    /// `object_store` would create the folder too, but open to everyone.
    pub(super) fn create_folder_for(&self, path: &str) -> Result<()> {
        let file = self.local_folder().map(|root| root.join(path));
        let Some(folder) = file.as_deref().and_then(Path::parent) else { return Ok(()) };
        let created = create_private_folder(folder).map_err(failure);
        self.run("write", path, async { created })
    }

    /// The whole files below `folder`, or else the drafts.
    pub(super) fn list_on_disk(&self, root: &Path, folder: &str, drafts: bool) -> Result<Vec<FileInfo>> {
        let mut found = self.run("list", folder, async { walk(root, &root.join(folder)).map_err(failure) })?;
        found.retain(|file| is_draft(&file.path) == drafts);
        Ok(found)
    }

    /// Removes the half-written files of killed processes, which listings hide. A bucket has none.
    pub fn remove_drafts(&self, folder: &str, is_waste: impl Fn(&FileInfo) -> bool) -> Result<()> {
        let Some(root) = self.local_folder() else { return Ok(()) };
        for draft in self.list_on_disk(&root, folder, true)?.into_iter().filter(is_waste) {
            match std::fs::remove_file(root.join(&draft.path)) {
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                result => result.with_context(|| format!("cannot remove {}", self.describe(&draft.path)))?,
            }
        }
        Ok(())
    }

    /// Asks the store for the time, if this machine's clock is in doubt. A failure leaves the clock as it is.
    pub fn check_clock(&self) {
        // A bucket need not be asked, since each of its answers tells the time.
        let Some(folder) = self.local_folder() else { return };
        if !crossrec_base::clock::needs_store() {
            return;
        }
        // The file has no name, and its time comes from whichever machine holds the folder.
        let nearest = folder.ancestors().find(|folder| folder.is_dir());
        let stamped = nearest.and_then(|folder| tempfile::tempfile_in(folder).ok()?.metadata().ok());
        if let Some(meta) = &stamped {
            crossrec_base::clock::hear_store(modified(meta));
        }
    }

    /// A file to lock, in a store on disk. The system releases a lock when its holder dies.
    pub fn lock_file(&self, name: &str) -> Result<Option<File>> {
        let open =
            |folder: std::path::PathBuf| create_private_folder(&folder).and_then(|()| File::create(folder.join(name)));
        self.local_folder().map(open).transpose().with_context(|| format!("cannot lock {}", self.location))
    }
}
