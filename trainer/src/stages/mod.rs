//! The stages of training, in four groups. Each stage's folder holds its functions, any SQL, and how its work is cut.

pub mod fit;
pub mod prepare;
pub mod publish;
pub mod signals;

use crate::work::events_table::EventScan;
use crate::work::histories::Histories;
use crate::work::sql_functions;
use crossrec_dataflow::functions::Extensions;
use std::sync::LazyLock;

/// What the stages' SQL calls, for this process, the scheduler and the executors alike.
pub static EXTENSIONS: LazyLock<Extensions> = LazyLock::new(|| {
    let mut extensions = Extensions::default();
    extensions.add_table::<EventScan>();
    extensions.add_table::<Histories>();
    sql_functions::register(&mut extensions);
    prepare::encode::register(&mut extensions);
    extensions.add_task::<prepare::downsample::Downsample>();
    extensions.add_task::<prepare::item_targets::CountBuyers>();
    signals::register(&mut extensions);
    fit::register(&mut extensions);
    extensions
});
