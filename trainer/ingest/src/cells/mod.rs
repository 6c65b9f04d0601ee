//! What the text in a cell or a column's name means.

pub mod bracketed;
pub mod conditions;
pub mod names;
pub mod numbers;
pub mod sales;
pub mod texts;
pub mod times;
