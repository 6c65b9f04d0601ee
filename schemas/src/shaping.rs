//! The fields of a query that say which results may stand together, and where.

use crate::error::quoted;
use crate::json::{self, Count, Id};
use crate::query::{Query, Range, Rule, check_rules, warnings_of};
use crate::{limits, refuse, require};
use anyhow::{Context, Result};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;

/// Every field is optional, and they combine.
#[derive(Debug, Clone, Default, JsonSchema)]
#[schemars(rename = "Query")]
pub struct ShapedQuery {
    #[serde(flatten)]
    pub query: Query,
    #[serde(flatten)]
    pub shape: Shape,
}

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Shape {
    pub diversity: Option<Vec<Diversity>>,
    pub pins: Option<Vec<Pin>>,
    pub promote: Option<Vec<Promotion>>,
    /// The name of a query that engine.json stores.
    pub placement: Option<String>,
    /// The query came on Harness's port, where rules mean what they mean in Harness.
    #[serde(skip)]
    pub is_from_harness: bool,
}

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
    #[serde(deserialize_with = "crate::json::number")]
    pub share: f64,
    #[serde(default, alias = "rules")]
    pub fields: Vec<Rule>,
    #[serde(default)]
    pub ranges: Vec<Range>,
    /// Only items with few or no events, by how alike they are to the history.
    #[serde(default)]
    pub new: bool,
}

impl ShapedQuery {
    /// Checks a query. Also returns a warning for each unknown field.
    pub fn from_json(mut value: Value) -> Result<(Self, Vec<String>)> {
        let (query, unread) = Query::convert(&mut value)?;
        if unread.is_empty() {
            return Ok((Self { query, shape: Shape::default() }, Vec::new()));
        }
        let (shape, unknown): (Shape, _) = json::convert_rest(&value, &unread)?;
        shape.check(&query)?;
        Ok((Self { query, shape }, warnings_of(&unknown)))
    }
}

impl Shape {
    fn check(&self, query: &Query) -> Result<()> {
        let (diversity, pins) =
            (self.diversity.as_deref().unwrap_or_default(), self.pins.as_deref().unwrap_or_default());
        let promotions = self.promote.as_deref().unwrap_or_default();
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
    fn only_a_field_that_neither_part_knows_is_warned_of_and_only_once() {
        let (shaped, warnings) = ShapedQuery::from_json(serde_json::json!({
            "user": "u", "colour": {"deep": 1}, "placement": null,
            "dither": {"epsilon": 2, "sed": 1}, "pins": [{"item": "a", "position": 0, "until": 1}],
        }))
        .unwrap();
        let unknown = ["colour", "dither.sed", "pins.0.until"];
        assert_eq!(warnings, unknown.map(|path| format!("unknown field \"{path}\" is ignored")));
        assert_eq!((shaped.query.user_id(), shaped.shape.pins.unwrap().len()), (Some("u"), 1));
    }
}
