//! For `backfill`, the current model's lists. A model folder is whole by itself, so they are copied and not shared.

use super::weigh::Totals;
use super::write::Correlators;
use crate::work::cache::Output;
use crate::work::training::Training;
use anyhow::Result;
use crossrec_schemas::model::{ALIKE, CORRELATORS, FOLLOWS, ModelFolder};

pub fn run(training: &Training, kept: &ModelFolder) -> Result<Output<Correlators>> {
    training.stage("copy", &kept.manifest.version, || {
        let files = [CORRELATORS, FOLLOWS, ALIKE]
            .into_iter()
            .flat_map(|table| kept.files(table))
            .map(|file| training.spec.store.put(&file.path, kept.fetch(file)?).map(|()| file.clone()));
        let counts = &kept.manifest.counts;
        let mut totals = Totals::new(0);
        (totals.correlators, totals.items) =
            counts.indicators.iter().map(|counts| (counts.correlators, counts.items_with_correlators)).unzip();
        totals.items_with_any = counts.items_with_correlators;
        Ok(Correlators { files: files.collect::<Result<_>>()?, totals, samples: Vec::new() })
    })
}
