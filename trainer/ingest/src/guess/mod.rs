//! Finds out from a table's names and first rows which column holds what, and notices rows that mislead.

pub mod columns;
pub mod item_columns;
mod line_numbers;
pub mod mismatches;
pub mod property_types;
pub mod row_warnings;
pub mod unsold;
