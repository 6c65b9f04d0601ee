//! The users' histories that downsampling wrote, as the input of the stages that know time.

use super::share;
use anyhow::Result;
use crossrec_schemas::model::ModelFile;
use crossrec_schemas::model::history::{self, Entry};
use crossrec_schemas::store::Store;
use serde::{Deserialize, Serialize};

#[derive(Clone, Serialize, Deserialize)]
pub struct Histories {
    pub location: String,
    pub files: Vec<ModelFile>,
    /// The first column of each indicator, and then the number of their columns.
    pub starts: Vec<u32>,
}

impl Histories {
    /// The columns below this are items.
    pub fn items(&self) -> u32 {
        self.starts[1]
    }

    pub fn columns(&self) -> u32 {
        self.starts[self.starts.len() - 1]
    }

    /// How many parts to cut the users into, if `wanted` would be best.
    pub fn parts(&self, wanted: usize) -> usize {
        wanted.min(self.files.len())
    }

    /// Calls `visit` with each user of one part. The entries may include kinds that are no indicators.
    pub fn each_user(&self, parts: usize, part: usize, mut visit: impl FnMut(&str, &[Entry])) -> Result<()> {
        let (store, files) = (Store::open(&self.location)?, &self.files[share(self.files.len(), parts, part)]);
        files.iter().try_for_each(|file| history::each_user(&store.get(&file.path)?, &mut visit))
    }
}
