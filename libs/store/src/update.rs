//! Changing a small file that several processes may change at once.

use super::{Store, block_on, if_found};
use anyhow::{Context, Result};
use crossrec_base::require;
use object_store::{ObjectStoreExt, PutMode, UpdateVersion};
use std::collections::BTreeSet;
use std::sync::{Mutex, PoisonError};

const UPDATE_ATTEMPTS: u64 = 30;

impl Store {
    /// Replaces a small file by a conditional put, calling `change` again whenever another writer came between.
    /// `change` gets the content, if any, and returns the new one, or `None` to leave it.
    pub fn update(&self, path: &str, mut change: impl FnMut(Option<&[u8]>) -> Result<Option<Vec<u8>>>) -> Result<()> {
        if !self.is_remote() {
            return self.update_under_lock(path, change);
        }
        self.require_conditional_puts(path)?;
        let full = self.full(path)?;
        for attempt in 1..=UPDATE_ATTEMPTS {
            let current = if_found(self.run("read", path, async {
                let found = self.backend.get(&full).await?;
                let version = UpdateVersion { e_tag: found.meta.e_tag.clone(), version: found.meta.version.clone() };
                Ok((version, found.bytes().await?))
            }))?;
            let Some(content) = change(current.as_ref().map(|(_, content)| content.as_ref()))? else { return Ok(()) };
            let mode = current.map_or(PutMode::Create, |(version, _)| PutMode::Update(version));
            match block_on(self.backend.put_opts(&full, content.into(), mode.into())) {
                Err(object_store::Error::Precondition { .. } | object_store::Error::AlreadyExists { .. }) => {
                    std::thread::sleep(std::time::Duration::from_millis(10 * attempt));
                }
                result => return self.run("write", path, async { result }).map(drop),
            }
        }
        anyhow::bail!("{} kept changing; try again when fewer jobs are running", self.describe(path))
    }

    /// A store that ignored the conditions would lose changes in silence, so each bucket is tested once.
    fn require_conditional_puts(&self, path: &str) -> Result<()> {
        static TESTED: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());
        let tested = || TESTED.lock().unwrap_or_else(PoisonError::into_inner);
        let bucket = self.location.split('/').take(3).collect::<Vec<_>>().join("/");
        if tested().contains(&bucket) {
            return Ok(());
        }
        let probe = format!("_{}.{}.probe", path.trim_start_matches('_'), uuid::Uuid::new_v4().simple());
        let is_written =
            |mode: PutMode| match block_on(self.backend.put_opts(&self.full(&probe)?, "probe".into(), mode.into())) {
                Err(object_store::Error::Precondition { .. } | object_store::Error::AlreadyExists { .. }) => Ok(false),
                result => self.run("write", &probe, async { result }).map(|_| true),
            };
        let outdated = UpdateVersion { e_tag: Some(format!("\"{}\"", "0".repeat(32))), version: Some("1".into()) };
        let test = || {
            is_written(PutMode::Create)?;
            anyhow::Ok(is_written(PutMode::Create)? || is_written(PutMode::Update(outdated))?)
        };
        let ignores_conditions = test();
        // A probe that stays is harmless, since every reader passes over its name.
        let _ = self.delete([probe.as_str()]);
        require!(
            !ignores_conditions?,
            "{bucket} ignores conditional puts (If-Match and If-None-Match), so runs at the same time would lose each other's changes. Use a store that honours them, such as Amazon S3 or a MinIO since 2024"
        );
        tested().insert(bucket);
        Ok(())
    }

    /// A disk has no conditional put, so a lock stands in. The system releases it when its holder dies.
    fn update_under_lock(
        &self,
        path: &str,
        change: impl FnOnce(Option<&[u8]>) -> Result<Option<Vec<u8>>>,
    ) -> Result<()> {
        let lock = self.lock_file(".lock")?;
        lock.iter().try_for_each(std::fs::File::lock).with_context(|| format!("cannot lock {}", self.location))?;
        let Some(content) = change(if_found(self.get(path))?.as_deref())? else { return Ok(()) };
        let draft = format!(".{path}.new");
        // What a writer left that was killed within the next line. Usually there is none.
        let _ = std::fs::remove_file(format!("{}#1", self.describe(&draft)));
        self.put(&draft, content)?;
        self.sync(&draft)?;
        self.run("write", path, self.backend.rename(&self.full(&draft)?, &self.full(path)?))?;
        self.sync(path)
    }
}
