//! Impressions without the name of their experiment.
#![deprecated(note = "use `impression_store`")]

use crate::impression_store as successor;
use anyhow::Result;
use arrow::array::RecordBatch;
use crossrec_base::time::Millis;
use crossrec_events::{Erasures, Reading};
use crossrec_store::{FileInfo, Store};

pub use successor::list;

#[derive(Debug, Clone, PartialEq)]
pub struct Impression {
    pub request_id: String,
    pub time: Millis,
    pub placement: String,
    pub variant: String,
    pub user: Option<String>,
    pub model: String,
    pub items: Vec<String>,
}

fn to_successor(shown: &Impression) -> successor::Impression {
    let Impression { request_id, time, placement, variant, user, model, items } = shown.clone();
    successor::Impression { request_id, time, placement, variant, user, model, items, experiment: None }
}

fn from_successor(shown: successor::Impression) -> Impression {
    let successor::Impression { request_id, time, placement, variant, user, model, items, .. } = shown;
    Impression { request_id, time, placement, variant, user, model, items }
}

impl Impression {
    pub fn stands(&self, erasures: &Erasures, reading: &Reading, now: Millis) -> bool {
        to_successor(self).stands(erasures, reading, now)
    }

    pub fn bytes(&self) -> usize {
        to_successor(self).bytes()
    }
}

pub fn to_batch(impressions: &[Impression]) -> Result<RecordBatch> {
    successor::to_batch(&Vec::from_iter(impressions.iter().map(to_successor)), false)
}

pub fn write(store: &Store, impressions: &[Impression]) -> Result<()> {
    successor::write(store, &Vec::from_iter(impressions.iter().map(to_successor)))
}

pub fn read(store: &Store, file: &FileInfo) -> Result<impl Iterator<Item = Result<Vec<Impression>>> + use<>> {
    Ok(successor::read(store, file)?.map(|some| Ok(some?.into_iter().map(from_successor).collect())))
}
