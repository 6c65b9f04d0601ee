//! The whole configuration. Programs name every field of [`Engine`] and its parts, so a new setting goes here.

use super::{Document, Engine, ScoringChoice, Signal, document, resolve};
use crate::placements::Placements;
use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use std::collections::BTreeMap;
use std::path::Path;

#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Config {
    pub engine: Engine,
    /// Tells `blended` from `learned`, which `params.scoring` does not.
    pub scoring: ScoringChoice,
    pub blending: Blending,
    pub variant_name: Option<String>,
    pub item_set_bias: f64,
    pub placements: Placements,
    /// The name of each placement's experiment, where it has one.
    pub experiments: BTreeMap<String, String>,
    pub impressions_location: String,
}

/// The settings of `blended` scoring.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct Blending {
    pub signals: Vec<Signal>,
    /// Without a list, all text and lists.
    pub content_properties: Option<Vec<String>>,
    /// The config names no ranking, so recent popularity orders items of equal score.
    pub fills_by_recent: bool,
}

impl std::ops::Deref for Config {
    type Target = Engine;

    fn deref(&self) -> &Engine {
        &self.engine
    }
}

impl Config {
    pub fn load(path: &Path) -> Result<Self> {
        let absolute = std::path::absolute(path)?;
        let folder = absolute.parent().unwrap_or(&absolute);
        let load = || {
            let (document, mut warnings) = document::read(path, folder)?;
            let mut config = Self::from_document(document, folder)?;
            config.engine.warnings.append(&mut warnings);
            anyhow::Ok(config)
        };
        load().with_context(|| path.display().to_string())
    }

    pub fn from_document(document: Document, folder: &Path) -> Result<Self> {
        resolve::resolve(document, folder)
    }

    /// Like [`Engine::with_overrides`].
    pub fn with_overrides(&self, overrides: &Map<String, Value>) -> Result<Self> {
        Self::from_document(document::with_overrides(&self.document, overrides)?, &self.folder)
    }

    /// Whether both give the same model and the same answers.
    pub fn recommends_like(&self, other: &Self) -> bool {
        (&self.params, &self.defaults, self.scoring, &self.blending, &self.variant_name, self.item_set_bias)
            == (
                &other.params,
                &other.defaults,
                other.scoring,
                &other.blending,
                &other.variant_name,
                other.item_set_bias,
            )
    }
}
