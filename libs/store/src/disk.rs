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

fn walk(folder: &Path, prefix: &str, above: &mut Vec<(u64, u64)>, found: &mut Vec<FileInfo>) -> std::io::Result<()> {
    let entries = match std::fs::read_dir(folder) {
        Err(error) if [ErrorKind::NotFound, ErrorKind::NotADirectory].contains(&error.kind()) => return Ok(()),
        // Such as `lost+found`, at the top of a volume.
        Err(error) if error.kind() == ErrorKind::PermissionDenied && prefix.ends_with("lost+found/") => return Ok(()),
        entries => entries?,
    };
    for entry in entries {
        let entry = entry?;
        let meta = match std::fs::metadata(entry.path()) {
            Err(error) if error.kind() == ErrorKind::NotFound || entry.path().is_symlink() => continue,
            meta => meta?,
        };
        let path = format!("{prefix}{}", entry.file_name().to_string_lossy());
        if meta.is_dir() && above.len() < DEEPEST && !above.contains(&(meta.dev(), meta.ino())) {
            above.push((meta.dev(), meta.ino()));
            walk(&entry.path(), &format!("{path}/"), above, found)?;
            above.pop();
        } else if meta.is_file() {
            let is_usable = entry.path().to_str().is_some() && !path.contains(|c: char| c.is_ascii_control());
            let modified = modified(&meta);
            found.push(FileInfo { path: if is_usable { path } else { stand_in(&path) }, size: meta.len(), modified });
        }
    }
    Ok(())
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
        let prefix = if folder.is_empty() { String::new() } else { format!("{}/", folder.trim_end_matches('/')) };
        let start = root.join(folder);
        let mut found = Vec::new();
        let mut above = Vec::from_iter(start.metadata().map(|meta| (meta.dev(), meta.ino())));
        let walked = walk(&start, &prefix, &mut above, &mut found);
        self.run("list", folder, async { walked.map_err(failure) })?;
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
        let Some(folder) = self.local_folder().filter(|_| crossrec_base::clock::needs_store()) else { return };
        // The file has no name, and its time comes from whichever machine holds the folder.
        let nearest = folder.ancestors().find(|folder| folder.is_dir());
        let stamped = nearest.and_then(|folder| tempfile::tempfile_in(folder).ok()?.metadata().ok());
        stamped.iter().for_each(|meta| crossrec_base::clock::hear_store(modified(meta)));
    }

    /// A file to lock, in a store on disk. The system releases a lock when its holder dies.
    pub fn lock_file(&self, name: &str) -> Result<Option<File>> {
        let open =
            |folder: std::path::PathBuf| create_private_folder(&folder).and_then(|()| File::create(folder.join(name)));
        self.local_folder().map(open).transpose().with_context(|| format!("cannot lock {}", self.location))
    }
}
