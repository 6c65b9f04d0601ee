//! A run's local folder. It is locked while the run lives, so that the next run can clear up after a killed one.

use crate::store::Store;
use anyhow::{Context, Result};
use std::fs::File;
use std::path::{Path, PathBuf};

const PREFIX: &str = "crossrec-run-";
const LOCK: &str = "lock";

pub struct Workspace {
    folder: tempfile::TempDir,
    _lock: File,
}

/// Whether the lock file exists and its holder has died.
fn is_abandoned(folder: &Path) -> bool {
    File::open(folder.join(LOCK)).is_ok_and(|lock| lock.try_lock().is_ok())
}

impl Workspace {
    pub fn create(temp_dir: &Path) -> Result<Self> {
        let cannot_write = || format!("cannot write in {}; name another folder with --temp-dir", temp_dir.display());
        std::fs::create_dir_all(temp_dir).with_context(cannot_write)?;
        for entry in std::fs::read_dir(temp_dir).with_context(cannot_write)?.flatten() {
            if entry.file_name().to_string_lossy().starts_with(PREFIX) && is_abandoned(&entry.path()) {
                // Another run may be clearing it up too.
                let _ = std::fs::remove_dir_all(entry.path());
            }
        }
        let folder = tempfile::Builder::new().prefix(PREFIX).tempdir_in(temp_dir).with_context(cannot_write)?;
        // Locked before it has its name, so that nobody takes it for abandoned.
        let lock = tempfile::NamedTempFile::new_in(&folder).with_context(cannot_write)?;
        lock.as_file().lock()?;
        Ok(Self { _lock: lock.persist(folder.path().join(LOCK))?, folder })
    }

    pub fn path(&self) -> PathBuf {
        self.folder.path().to_owned()
    }

    pub fn store(&self, name: &str) -> Result<Store> {
        Store::open_argument(&self.path().join(name).to_string_lossy())
    }

    /// Whether the run that had this workspace, on this machine, has ended.
    pub fn has_ended(folder: &Path) -> bool {
        !folder.exists() || is_abandoned(folder)
    }
}
