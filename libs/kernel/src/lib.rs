//! The arithmetic of training, over plain slices: no I/O, no Arrow and no threads.

pub mod blend;
pub mod content;
pub mod correlate;
pub mod follows;
pub mod gram;
pub mod llr;
pub mod marks;
pub mod names;
pub mod ndcg;
pub mod orders;
pub mod page_recall;
pub mod rare_items;
pub mod related;
pub mod repeats;
pub mod ridge;
pub mod sampling;
pub mod second_stage;
pub mod similarity;
pub mod sparse;
pub mod top;
