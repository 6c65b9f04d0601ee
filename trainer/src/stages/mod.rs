//! The stages of training. Each folder holds a stage's SQL, the functions that it calls, and how its work is cut.

pub mod alike;
pub mod catalogue;
pub mod copy;
pub mod correlate;
pub mod downsample;
pub mod encode;
pub mod factor;
pub mod fit;
pub mod follows;
pub mod holdout;
pub mod manifest;
pub mod properties;
pub mod targets;
pub mod thin;
pub mod trend;
pub mod weigh;
pub mod write;

use crate::work::events_table::EventScan;
use crate::work::sql_functions;
use crossrec_dataflow::functions::Extensions;
use std::sync::LazyLock;

/// What the stages' SQL calls, for this process, the scheduler and the executors alike.
pub static EXTENSIONS: LazyLock<Extensions> = LazyLock::new(|| {
    let mut extensions = Extensions::default();
    extensions.add_table::<EventScan>();
    sql_functions::register(&mut extensions);
    encode::register(&mut extensions);
    extensions.add_task::<downsample::Downsample>();
    extensions.add_task::<thin::Thin>();
    correlate::register(&mut extensions);
    extensions.add_task::<weigh::Weigh>();
    extensions.add_task::<write::Write>();
    trend::register(&mut extensions);
    follows::register(&mut extensions);
    extensions.add_task::<alike::MostAlike>();
    extensions.add_task::<holdout::FindUsers>();
    extensions.add_task::<fit::Gather>();
    extensions
});
