//! The `impressions` table of `trainer sql`, without those that have aged out or whose user was deleted.

use super::share;
use anyhow::Result;
use arrow::datatypes::SchemaRef;
use crossrec_base::time::Millis;
use crossrec_dataflow::job::Job;
use crossrec_dataflow::resources::Resources;
use crossrec_dataflow::table::{BatchStream, SqlTable, TableSpec};
use crossrec_events::{Erasures, Listing, Reading};
use crossrec_schemas::config::Config;
use crossrec_schemas::impressions::{self, Impression};
use crossrec_store::{FileInfo, Store};
use itertools::Itertools;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

#[derive(Serialize, Deserialize)]
pub struct ImpressionScan {
    location: String,
    files: Vec<FileInfo>,
    partitions: usize,
    with_experiment: bool,
    erasures: Erasures,
    reading: Reading,
    now: Millis,
}

impl ImpressionScan {
    pub fn new(config: &Config, resources: &Resources, now: Millis) -> Result<Self> {
        let events = Store::open(&config.events_location)?;
        let reading = config.params.reading.clone();
        let location = config.impressions_location.clone();
        let erasures = super::erasures::read(&events, &Listing::read(&events)?.files, &reading, resources)?;
        let partitions = resources.partitions;
        let store = Store::open(&location)?;
        let files = impressions::list(&store)?;
        Ok(Self {
            with_experiment: config.placements.0.values().any(|placement| placement.experiment.is_some())
                || impressions::name_an_experiment(&store, &files),
            files,
            location,
            partitions,
            erasures,
            reading,
            now,
        })
    }

    pub fn table(job: &Job<Self>) -> Result<SqlTable> {
        Ok(SqlTable::of(job, job.spec.partitions, impressions::to_batch(&[], job.spec.with_experiment)?.schema()))
    }
}

impl TableSpec for ImpressionScan {
    const NAME: &str = "impressions";

    fn read(job: Arc<Job<Self>>, partition: usize, schema: SchemaRef) -> Result<BatchStream> {
        let store = Store::open(&job.spec.location)?;
        let files = job.spec.files[share(job.spec.files.len(), job.spec.partitions, partition)].to_vec();
        let batch = move |some: Result<Result<Vec<Impression>>>| {
            let mut some = some??;
            let spec = &job.spec;
            some.retain(|shown| shown.stands(&spec.erasures, &spec.reading, spec.now));
            let all = impressions::to_batch(&some, true)?;
            let columns: Vec<usize> =
                schema.fields().iter().map(|field| all.schema_ref().index_of(field.name())).try_collect()?;
            Ok(all.project(&columns)?)
        };
        Ok(Box::new(files.into_iter().map(move |file| impressions::read(&store, &file)).flatten_ok().map(batch)))
    }
}
