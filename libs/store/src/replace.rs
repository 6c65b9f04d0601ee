//! Writing over a file that belongs to the user, who may have set its permissions or made it a link or a pipe.

use super::Store;
use anyhow::{Context, Result};
use std::fs::File;
use std::io::{ErrorKind, Read};
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::Path;

/// What a killed run leaves beside the file has a name that starts so.
pub const DRAFT_PREFIX: &str = ".crossrec-draft-";

impl Store {
    /// Gives a file new content. A plain file changes at once or not at all, and keeps its permissions.
    /// A pipe, a device or a link is written into.
    pub fn replace(&self, path: &str, content: impl Read) -> Result<()> {
        if self.is_remote() {
            return self.upload(path, content);
        }
        let file = self.describe(path);
        replace_on_disk(Path::new(&file), content).with_context(|| format!("cannot write {file}"))
    }

    /// The place of the file that `path` leads to, so that a replacement reaches the file and not a link to it.
    pub fn behind_links(&self, path: &str) -> Result<Self> {
        let Some(folder) = self.local_folder() else { return self.child(path) };
        let file = folder.join(path).canonicalize().with_context(|| format!("cannot find {}", self.describe(path)))?;
        Self::open(&file.to_string_lossy())
    }

    /// Whether this place is a pipe or a device, or a link to one.
    pub fn is_stream(&self) -> bool {
        let found = self.local_folder().and_then(|place| place.metadata().ok());
        found.is_some_and(|found| !found.is_dir() && !found.is_file())
    }
}

fn replace_on_disk(file: &Path, mut content: impl Read) -> std::io::Result<()> {
    let old = match file.symlink_metadata() {
        Ok(old) if old.is_file() => Some(old),
        Ok(_) => return std::io::copy(&mut content, &mut File::create(file)?).map(drop),
        Err(error) if error.kind() == ErrorKind::NotFound => None,
        Err(error) => return Err(error),
    };
    let folder = file.parent().unwrap_or(file);
    std::fs::create_dir_all(folder)?;
    // Readers of a store pass over the draft, since its name starts with a dot.
    let mut draft = tempfile::Builder::new().prefix(DRAFT_PREFIX).make_in(folder, |draft| File::create_new(draft))?;
    if let Some(old) = old {
        // Only root may give a file away. For anyone else the new file stays theirs.
        let _ = fchown(draft.as_file(), Some(old.uid()), Some(old.gid()));
        draft.as_file().set_permissions(old.permissions())?;
    }
    std::io::copy(&mut content, draft.as_file_mut())?;
    draft.as_file().sync_all()?;
    draft.persist(file)?;
    File::open(folder)?.sync_all()
}
