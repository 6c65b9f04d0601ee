//! The glue between the stages and DataFusion: tables, SQL functions, and running a statement here or on a cluster.

pub mod codec;
pub mod events_table;
pub mod functions;
pub mod job;
pub mod runner;
pub mod table;

use crossrec_schemas::error::{BadFile, BadInput, describe, is_bad_input};
use crossrec_schemas::store::is_not_found;
use datafusion::error::DataFusionError;
use datafusion::prelude::SessionConfig;

/// An error comes back from a cluster as text, so its class and its bounds are marked in the text.
const BAD_INPUT: &str = "<<bad input>>";
const BAD_FILE: &str = "<<bad file>>";
const NOT_FOUND: &str = "<<not found>>";
const FAILURE: &str = "<<failure>>";
const END: &str = "<<end>>";

pub fn to_datafusion(error: anyhow::Error) -> DataFusionError {
    let class = match (is_bad_input(&error), is_not_found(&error)) {
        (true, _) => BAD_INPUT,
        (_, true) => NOT_FOUND,
        _ => FAILURE,
    };
    let file = BadFile::within(&error).map(|file| format!("{BAD_FILE}{}{END}", file.location));
    DataFusionError::Execution(format!("{class}{}{END}{}", describe(&error), file.unwrap_or_default()))
}

pub fn from_datafusion(error: DataFusionError) -> anyhow::Error {
    let text = error.strip_backtrace();
    let marked = |class: &str| Some(text.split_once(class)?.1.split_once(END)?.0.to_owned());
    if let Some(message) = marked(BAD_INPUT) {
        marked(BAD_FILE).map_or_else(|| BadInput(message.clone()).into(), |file| BadFile::error(file, message.clone()))
    } else if let Some(message) = marked(NOT_FOUND) {
        object_store::Error::NotFound { path: String::new(), source: message.into() }.into()
    } else if matches!(error.find_root(), DataFusionError::ResourcesExhausted(_)) {
        anyhow::anyhow!("out of memory; raise --memory-limit ({text})")
    } else {
        anyhow::anyhow!(marked(FAILURE).unwrap_or(text))
    }
}

/// The settings that every stage relies on, here and on a cluster.
pub fn configure(config: SessionConfig, partitions: usize) -> SessionConfig {
    config
        .with_target_partitions(partitions)
        // The tables are cut into partitions with care already.
        .with_round_robin_repartition(false)
        .with_repartition_file_scans(false)
        // A hash join cannot spill.
        .set_bool("datafusion.optimizer.prefer_hash_join", false)
        .set_usize("datafusion.execution.sort_spill_reservation_bytes", 2 << 20)
}
