//! Names that a release made public, and that the programs no longer use. Each only converts to its successor.
#![allow(deprecated)]

pub mod answer;
pub mod config;
pub mod events;
pub mod impressions;
pub mod json;
pub mod model;
pub mod moved;
pub mod placements;
pub mod query;
pub mod shaped_answer;
pub mod shaping;

/// Converts between two types that are written as the same JSON.
fn by_way_of_json<T: serde::de::DeserializeOwned>(value: &impl serde::Serialize) -> anyhow::Result<T> {
    Ok(serde_json::from_slice(&serde_json::to_vec(value)?)?)
}

/// Builds a struct whose listed fields are clones of their namesakes in `$from`.
macro_rules! copy_of {
    ($from:expr, $name:path { $($field:ident)* ; $($rest:tt)* }) => {{
        use $name as Built;
        Built { $($field: $from.$field.clone(),)* $($rest)* }
    }};
}
use copy_of;
