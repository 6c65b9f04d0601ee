//! The signal `together`, which every scoring has: each item's correlators, with their weights.

pub mod correlate;
pub mod thin;
pub mod weigh;
pub mod write;

use crossrec_dataflow::functions::Extensions;

pub fn register(extensions: &mut Extensions) {
    extensions.add_task::<thin::Thin>();
    correlate::register(extensions);
    extensions.add_task::<weigh::Weigh>();
    extensions.add_task::<write::Write>();
}
