//! Tells our own indexes from those of another app that has the same `indexName`.

use super::client::IndexInfo;
use anyhow::{Result, anyhow};
use crossrec_base::error::{describe, quoted};
use crossrec_base::refuse;
use crossrec_schemas::model::{MANIFEST, Manifest, pointer};
use crossrec_store::{Store, if_found};
use std::collections::BTreeSet;

/// An index is ours if its model comes from our store. That stays true when the store is moved or restored.
pub struct IndexOwner {
    pub models: Store,
    /// The model that serves, and those before it, which may have been removed since.
    known_versions: BTreeSet<String>,
}

impl IndexOwner {
    pub fn new(models: Store, manifest: &Manifest) -> Self {
        let mut known_versions = manifest.earlier_versions.clone();
        known_versions.insert(manifest.version.clone());
        Self { models, known_versions }
    }

    async fn has_model(&self, version: &str) -> Result<bool> {
        if self.known_versions.contains(version) {
            return Ok(true);
        }
        if !pointer::is_version(version) {
            return Ok(false);
        }
        let models = self.models.clone();
        let path = format!("{version}/{MANIFEST}");
        let found = tokio::task::spawn_blocking(move || if_found(models.head(&path))).await?;
        found.map(|found| found.is_some()).map_err(|error| {
            // Clients without a key may see our message, and this one names the storage.
            tracing::warn!("{}", describe(&error));
            anyhow!("cannot tell whose search index the alias leads to, since the models cannot be read")
        })
    }

    /// Refuses an alias that leads to an index which is not ours.
    pub async fn require_alias(&self, alias: &str, indexes: &[IndexInfo]) -> Result<()> {
        for index in indexes.iter().filter(|index| index.has_alias) {
            let is_ours = match &index.model {
                Some(version) => self.has_model(version).await?,
                None => false,
            };
            if !is_ours {
                refuse!(
                    "the alias {} leads to the index {}, which is another app's; set another indexName, or take the \
                     alias over with `serving publish --force`",
                    quoted(alias),
                    quoted(&index.name)
                );
            }
        }
        Ok(())
    }
}
