//! The released manifest, which came in two parts.

pub mod blend;

use super::by_way_of_json;
use crate::config::{Blending, Params, ScoringChoice};
use crate::events::Listing;
use crate::{json, models as successor};
use anyhow::Result;
use arrow::array::RecordBatch;
use blend::Blend;
use bytes::Bytes;
use crossrec_store::parquet::ParquetFile;
use crossrec_store::{FileInfo, Store};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::collections::BTreeMap;
use std::path::Path;

pub use successor::{
    CORRELATORS, ERASURES, EventCount, FACTORS, FORMAT_VERSION, HISTORY, ITEMS, IndicatorCounts, MANIFEST, ModelFile,
    REPORT, STATES, StageTime, TARGETS,
};

pub mod history {
    pub use crate::models::history::{Entry, HistoryReader, HistoryWriter, bucket_of, each_user, path_of, user_hash};
}

pub mod pointer {
    pub use crate::models::pointer::{advance, current, is_version, new_version, roll_back, versions};
}

pub mod tables {
    pub use crate::models::tables::{
        COOCCURRENCES, CORRELATOR, FACTOR, INDICATOR, ITEM, ItemRow, LLR, PROPERTIES, STATE, TARGET, USERS, WEIGHT,
        correlators_schema, items, neighbours_schema, number_column, states, targets, text_column,
    };

    #[deprecated(note = "use `models::tables::FactorRow`")]
    pub struct FactorRow<'a> {
        pub item: &'a str,
        pub users: u32,
        pub trend: f64,
        pub factor: f64,
    }

    #[deprecated(note = "use `models::tables::factors`")]
    pub fn factors(rows: &[FactorRow]) -> anyhow::Result<arrow::array::RecordBatch> {
        use crate::models::tables as current;
        let rows = rows.iter().map(|&FactorRow { item, users, trend, factor }| current::FactorRow {
            item,
            users,
            trend,
            repeat_rate: 1.0,
            factor,
        });
        Ok(current::factors(&Vec::from_iter(rows))?.project(&[0, 1, 2, 3])?)
    }
}

#[deprecated(note = "use `models::blend::Signal::folder`")]
pub const FOLLOWS: &str = "follows/";
#[deprecated(note = "use `models::blend::Signal::folder`")]
pub const ALIKE: &str = "alike/";

#[deprecated(note = "use `models::Manifest`")]
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Manifest {
    pub format_version: u32,
    pub version: String,
    pub trainer_version: String,
    pub now: String,
    pub parameters: Params,
    pub counts: Counts,
    pub stages: Vec<StageTime>,
    pub warnings: Vec<String>,
    pub files: Vec<ModelFile>,
    pub event_files: Vec<FileInfo>,
}

#[deprecated(note = "use `models::Counts`")]
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Counts {
    pub events: BTreeMap<String, EventCount>,
    pub users: u64,
    pub users_with_history: u64,
    pub items: u64,
    pub items_with_correlators: u64,
    pub indicators: Vec<IndicatorCounts>,
}

#[deprecated(note = "use `models::StoredModel`")]
#[derive(Debug, Clone)]
pub struct ModelFolder {
    pub store: Store,
    pub manifest: Manifest,
}

#[deprecated(note = "use `models::StoredModel`")]
#[derive(Debug, Clone)]
pub struct StoredModel {
    pub folder: ModelFolder,
    pub additions: Additions,
}

#[deprecated(note = "use `models::Manifest`")]
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Additions {
    pub parameters: AddedParams,
    pub counts: AddedCounts,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub blend: Option<Blend>,
    /// It holds the keys that later releases have added.
    #[serde(skip)]
    successor: Option<Box<successor::Manifest>>,
}

#[deprecated(note = "use `configuration::Params`")]
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct AddedParams {
    pub scoring: ScoringChoice,
    #[serde(default)]
    pub blending: Blending,
}

#[deprecated(note = "use `models::Counts`")]
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
#[non_exhaustive]
pub struct AddedCounts {
    pub has_only_users: bool,
}

impl Manifest {
    pub fn read(folder: &Store) -> Result<Self> {
        by_way_of_json(&successor::Manifest::read(folder)?)
    }

    pub fn covers(&self, file: &FileInfo, listing: &Listing) -> bool {
        successor::manifest::covers(&self.version, &self.event_files, file, &listing.ledger)
    }
}

impl Additions {
    pub fn read(folder: &Store) -> Result<Self> {
        Self::of(&successor::Manifest::read(folder)?)
    }

    fn of(new: &successor::Manifest) -> Result<Self> {
        Ok(Self { successor: Some(Box::new(new.clone())), ..by_way_of_json(new)? })
    }

    pub fn fills_by_recent(&self) -> bool {
        self.blend.is_some() && self.parameters.blending.fills_by_recent
    }
}

impl TryFrom<&successor::StoredModel> for StoredModel {
    type Error = anyhow::Error;

    fn try_from(new: &successor::StoredModel) -> Result<Self> {
        let folder = ModelFolder { store: new.store.clone(), manifest: by_way_of_json(&new.manifest)? };
        Ok(Self { folder, additions: Additions::of(&new.manifest)? })
    }
}

impl TryFrom<&StoredModel> for successor::StoredModel {
    type Error = anyhow::Error;

    fn try_from(old: &StoredModel) -> Result<Self> {
        Ok(Self::new(old.store.clone(), by_way_of_json(&old.whole_manifest()?)?))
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
        (&successor::StoredModel::open(models, version)?).try_into()
    }

    pub fn current(models: &Store) -> Result<Option<Self>> {
        successor::StoredModel::current(models)?.as_ref().map(TryInto::try_into).transpose()
    }

    pub fn required(models: &Store) -> Result<Self> {
        (&successor::StoredModel::required(models)?).try_into()
    }

    pub fn whole_manifest(&self) -> Result<Value> {
        let mut document = serde_json::to_value(&self.additions.successor)?;
        json::merge(&mut document, serde_json::to_value(&self.manifest)?);
        // These go by way of text, since a direct conversion gives an f32 the digits of an f64.
        document["parameters"] = by_way_of_json(&self.manifest.parameters)?;
        json::merge(&mut document, by_way_of_json(&self.additions)?);
        Ok(document)
    }
}

impl ModelFolder {
    pub fn open(models: &Store, version: &str) -> Result<Self> {
        StoredModel::open(models, version).map(|model| model.folder)
    }

    pub fn current(models: &Store) -> Result<Option<Self>> {
        Ok(StoredModel::current(models)?.map(|model| model.folder))
    }

    pub fn required(models: &Store) -> Result<Self> {
        StoredModel::required(models).map(|model| model.folder)
    }

    pub fn files(&self, folder: &str) -> impl Iterator<Item = &ModelFile> {
        self.manifest.files.iter().filter(move |file| file.path.starts_with(folder))
    }

    pub fn fetch(&self, file: &ModelFile) -> Result<Bytes> {
        file.fetch(&self.store)
    }

    pub fn parquet(&self, file: &ModelFile) -> Result<ParquetFile> {
        ParquetFile::from_bytes(&self.store, &file.path, self.fetch(file)?)
    }

    pub fn each_batch(&self, folder: &str, mut visit: impl FnMut(&RecordBatch) -> Result<()>) -> Result<()> {
        self.files(folder).try_for_each(|file| file.each_batch(&self.store, &mut visit))
    }
}

impl history::HistoryReader {
    #[deprecated(note = "use `HistoryReader::copy`")]
    pub fn open(model: &ModelFolder, scratch: &Path) -> Result<Self> {
        Self::copy(&successor::StoredModel::new(model.store.clone(), by_way_of_json(&model.manifest)?), scratch)
    }
}
