//! Copies the current model's lists for `backfill`. They are not shared, since a model's folder must be whole by
//! itself.

use crate::stages::signals::together::weigh::Totals;
use crate::stages::signals::together::write::Correlators;
use crate::work::cache::Output;
use crate::work::training::Training;
use anyhow::Result;
use crossrec_schemas::model::blend::Signal;
use crossrec_schemas::model::second_stage::NETS;
use crossrec_schemas::model::{CORRELATORS, ModelFile, StoredModel, pages};

pub fn run(training: &Training, kept: &StoredModel) -> Result<Output<Correlators>> {
    training.stage("copy", &kept.manifest.version, || {
        let signals = kept.manifest.signals.iter().map(Signal::folder);
        let for_pages = pages::TABLES.map(|name| format!("{name}/"));
        let tables = Vec::from_iter([CORRELATORS, NETS].map(str::to_owned).into_iter().chain(signals).chain(for_pages));
        let copy =
            |file: &ModelFile| training.spec.store.put(&file.path, file.fetch(&kept.store)?).map(|()| file.clone());
        let files = tables.iter().flat_map(|table| kept.files(table)).map(copy);
        let counts = &kept.manifest.counts;
        let mut totals = Totals::new(0);
        (totals.correlators, totals.items) =
            counts.indicators.iter().map(|counts| (counts.correlators, counts.items_with_correlators)).unzip();
        totals.items_with_any = counts.items_with_correlators;
        Ok(Correlators { files: files.collect::<Result<_>>()?, totals, samples: Vec::new() })
    })
}
