//! A run's local folder. It is locked while the run lives, so that the next run can clear up after a killed one.

use crate::Store;
use anyhow::{Context, Result};
use std::fs::File;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};

const PREFIX: &str = "crossrec-run-";
const LOCK: &str = "lock";
/// The folder holds users' histories, and often lies where every local account can look.
const OWNER_ONLY: u32 = 0o700;

pub struct Workspace {
    folder: tempfile::TempDir,
    lock: std::sync::Mutex<File>,
}

/// Locked before it has its name, so that nobody takes the folder for abandoned.
fn lock(folder: &Path) -> Result<File> {
    let lock = tempfile::NamedTempFile::new_in(folder)?;
    lock.as_file().lock()?;
    Ok(lock.persist(folder.join(LOCK))?)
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
        let private = std::fs::Permissions::from_mode(OWNER_ONLY);
        let folder = tempfile::Builder::new()
            .prefix(PREFIX)
            .permissions(private)
            .tempdir_in(temp_dir)
            .with_context(cannot_write)?;
        Ok(Self { lock: lock(folder.path()).with_context(cannot_write)?.into(), folder })
    }

    /// Makes the folder again if a cleaner has removed it. Returns whether it had to.
    pub fn restore(&self) -> Result<bool> {
        let folder = self.folder.path();
        let mut held = self.lock.lock().unwrap_or_else(std::sync::PoisonError::into_inner);
        if folder.join(LOCK).exists() {
            return Ok(false);
        }
        let made = std::fs::DirBuilder::new().recursive(true).mode(OWNER_ONLY).create(folder);
        made.with_context(|| format!("cannot make {} again", folder.display()))?;
        // Fails if another account has taken the name meanwhile.
        std::fs::set_permissions(folder, std::fs::Permissions::from_mode(OWNER_ONLY))?;
        *held = lock(folder)?;
        Ok(true)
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
