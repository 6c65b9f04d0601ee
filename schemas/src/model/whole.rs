//! A model with its whole manifest. Programs name every field of [`super::Manifest`] and its parts, so a new key goes here.

use super::blend::Blend;
use super::manifest::read_with;
use super::{ModelFolder, pointer};
use crate::config::{Blending, ScoringChoice};
use crate::json;
use crate::store::Store;
use anyhow::Result;
use serde::{Deserialize, Serialize};
use serde_json::Value;

#[derive(Debug, Clone)]
pub struct StoredModel {
    pub folder: ModelFolder,
    pub additions: Additions,
}

/// The keys of `manifest.json` that [`super::Manifest`] has no field for, in the same nesting.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Additions {
    pub parameters: AddedParams,
    pub counts: AddedCounts,
    /// Present with `blended` scoring.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub blend: Option<Blend>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct AddedParams {
    pub scoring: ScoringChoice,
    #[serde(default)]
    pub blending: Blending,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
#[non_exhaustive]
pub struct AddedCounts {
    /// Whether every usage event was known to have the type `user`.
    pub has_only_users: bool,
}

impl Additions {
    pub fn read(folder: &Store) -> Result<Self> {
        read_with(folder, |content| serde_json::from_slice(content))
    }

    /// Whether the `items` table has the column [`super::blend::RECENT_RANK`].
    pub fn fills_by_recent(&self) -> bool {
        self.blend.is_some() && self.parameters.blending.fills_by_recent
    }
}

impl std::ops::Deref for StoredModel {
    type Target = ModelFolder;

    fn deref(&self) -> &ModelFolder {
        &self.folder
    }
}

impl StoredModel {
    pub fn open(models: &Store, version: &str) -> Result<Self> {
        let store = models.child(version)?;
        let both = |content: &[u8]| Ok((serde_json::from_slice(content)?, serde_json::from_slice(content)?));
        let (manifest, additions) = read_with(&store, both)?;
        Ok(Self { folder: ModelFolder { store, manifest }, additions })
    }

    /// The model that `current.json` names, if there is one.
    pub fn current(models: &Store) -> Result<Option<Self>> {
        pointer::current(models)?.map(|version| Self::open(models, &version)).transpose()
    }

    /// Like [`StoredModel::current`], for commands that cannot do without.
    pub fn required(models: &Store) -> Result<Self> {
        Self::current(models)?
            .ok_or_else(|| crate::bad_input!("there is no model in {} yet; run `trainer`", models.location()))
    }

    /// The content of `manifest.json`.
    pub fn whole_manifest(&self) -> Result<Value> {
        let mut document = serde_json::to_value(&self.manifest)?;
        // These go by way of text, since a direct conversion gives an f32 the digits of an f64.
        document["parameters"] = serde_json::to_string(&self.manifest.parameters)?.parse()?;
        json::merge(&mut document, serde_json::to_string(&self.additions)?.parse()?);
        Ok(document)
    }
}
