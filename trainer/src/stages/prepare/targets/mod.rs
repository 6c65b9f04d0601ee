//! Gathers the dictionary of targets.

use crate::stages::prepare::properties::Changes;
use crate::work::cache::Output;
use crate::work::dictionary::{Dictionary, SharedDictionary, footprint, most_bytes_of};
use crate::work::events_table::EventScan;
use crate::work::training::Training;
use anyhow::Result;
use arrow::array::AsArray;
use arrow::datatypes::UInt8Type;
use crossrec_base::gauge::Gauge;
use crossrec_base::limits;
use crossrec_dataflow::resources::Budget;
use crossrec_dataflow::runner::{Runner, Statement};
use crossrec_dataflow::table::SqlTable;
use crossrec_kernel::names::Names;
use rayon::prelude::*;
use std::sync::Arc;

pub struct Targets {
    pub dictionary: Arc<Dictionary>,
    /// This is empty on one machine, where the tasks share this process's dictionary.
    file: String,
    /// The memory that is left beside the dictionary and the items' properties.
    pub budget: Budget,
}

impl Targets {
    pub fn for_tasks(&self) -> SharedDictionary {
        SharedDictionary(self.file.clone(), self.dictionary.clone().into())
    }
}

pub fn run(training: &Training, changes: &Changes) -> Result<Output<Targets>> {
    let runner = &training.runner;
    let reading = &training.spec.params.reading;
    training.stage("targets", reading, || {
        let scan = training.scan(&changes.erasures)?;
        let dictionary =
            runner.with_retries(|| gather(runner, EventScan::table(&scan), &reading.kinds, changes.footprint))?;
        Ok(Targets {
            file: if runner.is_on_cluster() { dictionary.save(&runner.folder("targets")?)? } else { String::new() },
            budget: runner.resources.budget(dictionary.footprint(runner.resources.threads) + changes.footprint)?,
            dictionary: Arc::new(dictionary),
        })
    })
}

/// A repeated row is harmless, and a missing one fails the next stage. `taken` is the memory that is in use already.
fn gather(runner: &Runner, events: SqlTable, kinds: &[String], taken: u64) -> Result<Dictionary> {
    let resources = &runner.resources;
    let mut found = vec![Names::default(); kinds.len()];
    let mut gauge = Gauge::default();
    let fits = |found: &[Names]| resources.budget(taken + footprint(found, resources.threads)).is_ok();
    let statement =
        Statement { sql: include_str!("targets.sql"), tables: vec![("events", events)], parameters: vec![] };
    runner.query(statement, |batch| {
        let rows = batch.column(0).as_primitive::<UInt8Type>().values().iter().zip(batch.column(1).as_string_view());
        let has_room = fits(&found);
        for (&kind, target) in rows {
            if let Some(target) = target.filter(|target| (1..=limits::ID_BYTES).contains(&target.len())) {
                gauge.add(&[&kinds[kind as usize], target], most_bytes_of(target, resources.threads));
                if has_room {
                    found[kind as usize].intern(target);
                }
            }
        }
        Ok(())
    })?;
    if !fits(&found) {
        // The named limit must do, so it allows for the gauge's error.
        let all = taken + gauge.bytes().max(footprint(&found, resources.threads));
        resources.budget(all + all / 16)?;
    }
    let sorted = |names: Names| names.in_byte_order().into_iter().map(|number| names.name(number)).collect();
    Dictionary::new(found.into_par_iter().map(sorted).collect())
}
