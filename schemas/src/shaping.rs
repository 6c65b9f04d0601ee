//! The fields of a query that say which results may stand together, and where.

use crate::error::quoted;
use crate::json::{Count, Id};
use crate::{limits, refuse, require};
use anyhow::Result;
use schemars::JsonSchema;
use serde::Deserialize;

/// At most `max` results for each value of a property. An item without the property is free.
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(expecting = "an object with name and max")]
pub struct Diversity {
    pub name: String,
    pub max: Count,
}

/// That item at that place, counted from 0 over all pages, and nowhere else.
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(expecting = "an object with item and position")]
pub struct Pin {
    pub item: Id,
    pub position: Count,
}

pub(crate) fn check(diversity: &[Diversity], pins: &[Pin], shares: &[f64]) -> Result<()> {
    let lengths = [
        ("diversity", diversity.len(), limits::SHAPING_RULES),
        ("pins", pins.len(), limits::PINS),
        ("promote", shares.len(), limits::SHAPING_RULES),
    ];
    for (field, length, limit) in lengths {
        require!(length <= limit, "{field} has {length} entries, past the limit of {limit}");
    }
    if let Some(index) = diversity.iter().position(|rule| *rule.max == 0) {
        refuse!("diversity[{index}].max must be at least 1; a rule in fields with bias 0 leaves items out");
    }
    for (index, pin) in pins.iter().enumerate() {
        require!(
            *pin.position < limits::RESULT_WINDOW,
            "pins[{index}].position must be below the limit of {}",
            limits::RESULT_WINDOW
        );
        require!(
            pins[..index].iter().all(|other| other.position != pin.position),
            "pins[{index}]: another pin has the position {}",
            *pin.position
        );
        require!(
            pins[..index].iter().all(|other| other.item != pin.item),
            "pins[{index}]: the item {} is pinned twice",
            quoted(&pin.item)
        );
    }
    if let Some(index) = shares.iter().position(|share| !(*share > 0.0 && *share <= 1.0)) {
        refuse!("promote[{index}].share must be above 0 and at most 1");
    }
    require!(shares.iter().sum::<f64>() <= 1.0 + 1e-9, "the shares of promote add up to more than 1");
    Ok(())
}
