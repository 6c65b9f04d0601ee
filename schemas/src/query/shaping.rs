//! The fields of a query that say which results may stand together, and where.

use super::{Query, Range, Rule, check_rules};
use anyhow::{Context, Result};
use crossrec_base::error::quoted;
use crossrec_base::json::{Count, Id};
use crossrec_base::{limits, refuse, require};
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

/// A share of the places, spread evenly, for the best items that pass.
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(expecting = "an object with share, and fields, ranges or new")]
pub struct Promotion {
    #[serde(deserialize_with = "crossrec_base::json::number")]
    pub share: f64,
    #[serde(default, alias = "rules")]
    pub fields: Vec<Rule>,
    #[serde(default)]
    pub ranges: Vec<Range>,
    /// Only items with few or no events, by how alike they are to the history.
    #[serde(default)]
    pub new: bool,
}

pub(super) fn check(query: &Query) -> Result<()> {
    let diversity = query.diversity.as_deref().unwrap_or_default();
    let pins = query.pins.as_deref().unwrap_or_default();
    let promotions = query.promote.as_deref().unwrap_or_default();
    check_places(diversity, pins, &Vec::from_iter(promotions.iter().map(|promotion| promotion.share)))?;
    for (index, Promotion { fields, ranges, new, .. }) in promotions.iter().enumerate() {
        require!(
            *new || !fields.is_empty() || !ranges.is_empty(),
            "promote[{index}] needs fields, ranges or new, to say what it promotes"
        );
        require!(
            ranges.len() <= limits::RULES,
            "promote[{index}].ranges is past the limit of {} entries",
            limits::RULES
        );
        check_rules(fields).with_context(|| format!("promote[{index}]"))?;
    }
    let given = [("diversity", diversity.len()), ("pins", pins.len()), ("promote", promotions.len())];
    if let Some((field, _)) = given.iter().find(|(_, length)| *length > 0) {
        require!(query.iids.is_none(), "{field} cannot go with iids, which returns exactly the given items");
    }
    Ok(())
}

fn check_places(diversity: &[Diversity], pins: &[Pin], shares: &[f64]) -> Result<()> {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unknown_field_is_warned_of_once() {
        let (query, warnings) = Query::from_json(serde_json::json!({
            "user": "u", "colour": {"deep": 1}, "placement": null,
            "dither": {"epsilon": 2, "salt": 1}, "pins": [{"item": "a", "position": 0, "until": 1}],
        }))
        .unwrap();
        let unknown = ["colour", "dither.salt", "pins.0.until"];
        assert_eq!(warnings, unknown.map(|path| format!("unknown field \"{path}\" is ignored")));
        assert_eq!((query.user_id(), query.pins.as_ref().unwrap().len()), (Some("u"), 1));
    }
}
