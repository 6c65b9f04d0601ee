//! What `POST /queries.json` accepts.

mod pages;
pub mod placements;
mod shaping;

pub use pages::{Relation, Repeats, WeightBy};
pub use shaping::{Diversity, Pin, Promotion};

use crate::known_keys::KnownKeys;
use anyhow::Result;
use crossrec_base::error::quoted;
use crossrec_base::json::{self, Count, Date, Id, Limit, Seed, Values};
use crossrec_base::{limits, refuse, repeated_keys, require};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Map, Value};
use std::collections::BTreeMap;
use std::sync::LazyLock;

/// Every field is optional, and they combine.
#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Query {
    /// Match this user's history.
    pub user: Option<Id>,
    /// The weight of the user's part of the score, relative to the item's. Below 0 it becomes a filter.
    #[serde(default, deserialize_with = "crossrec_base::json::number")]
    pub user_bias: Option<f64>,
    /// Find items that are related to this one.
    pub item: Option<Id>,
    #[serde(default, deserialize_with = "crossrec_base::json::number")]
    pub item_bias: Option<f64>,
    /// Find items that are related to these, such as those of a cart, and leave these out of the answer.
    pub item_set: Option<Vec<Id>>,
    #[serde(default, deserialize_with = "crossrec_base::json::number")]
    pub item_set_bias: Option<f64>,
    pub relation: Option<Relation>,
    /// Match these words with the items' words and tags.
    pub text: Option<String>,
    /// Show none of the items that the user has had, only those, or at most this share of them.
    pub repeats: Option<Repeats>,
    pub weight_by: Option<Vec<WeightBy>>,
    /// With `false`, the second stage does not reorder the list.
    pub rerank: Option<bool>,
    /// Use only these kinds of history.
    #[serde(alias = "indicatorNames")]
    pub event_names: Option<Vec<String>>,
    /// Rules on item properties, added to those of engine.json.
    #[serde(alias = "rules")]
    pub fields: Option<Vec<Rule>>,
    pub date_range: Option<DateRange>,
    /// Keep items that are available at this date. Defaults to now.
    pub current_date: Option<Date>,
    pub blacklist_items: Option<Vec<Id>>,
    /// Allow `item` in the answer.
    pub return_self: Option<bool>,
    pub from: Option<Count>,
    pub num: Option<Count>,
    #[serde(alias = "addRank")]
    pub with_ranks: Option<bool>,
    pub ranges: Option<Vec<Range>>,
    /// History by event name, for a visitor with no id.
    pub history: Option<BTreeMap<String, Vec<Id>>>,
    pub dither: Option<Dither>,
    /// Add the reasons for each score.
    pub explain: Option<bool>,
    /// Names of properties to return with each result; `*` stands for all.
    pub with_properties: Option<Vec<String>>,
    /// The user for whom `iids` is ranked.
    pub uid: Option<Id>,
    /// Rank exactly these items.
    pub iids: Option<Vec<Id>>,
    pub diversity: Option<Vec<Diversity>>,
    pub pins: Option<Vec<Pin>>,
    pub promote: Option<Vec<Promotion>>,
    /// The name of a query that engine.json stores.
    pub placement: Option<String>,
    /// The query came on Harness's port, where rules mean what they mean in Harness.
    #[serde(skip)]
    pub is_from_harness: bool,
}

#[derive(Debug, Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(expecting = "an object with name, values and bias")]
pub struct Rule {
    /// An item property.
    pub name: String,
    pub values: Option<Values>,
    /// Stands for the values that the query's `item` or `itemSet` has in this property.
    #[serde(default, rename = "sameAsItem")]
    pub same_as_item: bool,
    /// Above 0 boosts each matching value, below 0 keeps only matching items, and 0 excludes them.
    #[serde(deserialize_with = "crossrec_base::json::number")]
    pub bias: f64,
}

impl Rule {
    pub fn values(&self) -> &[String] {
        self.values.as_ref().map_or(&[], |values| values)
    }
}

/// Both ends are exclusive. For its own property, it replaces the check of `currentDate`.
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(expecting = "an object with name, and after or before")]
pub struct DateRange {
    /// Defaults to `dateName` of engine.json.
    pub name: Option<String>,
    #[serde(alias = "afterDate", default, deserialize_with = "date_or_empty")]
    pub after: Option<Date>,
    #[serde(alias = "beforeDate", default, deserialize_with = "date_or_empty")]
    pub before: Option<Date>,
}

/// The Universal Recommender takes empty text as no bound.
fn date_or_empty<'de, D: serde::Deserializer<'de>>(deserializer: D) -> Result<Option<Date>, D::Error> {
    let given = Option::<Value>::deserialize(deserializer)?.filter(|given| given != "");
    given.map(Date::deserialize).transpose().map_err(serde::de::Error::custom)
}

#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(expecting = "an object with name, and gte, gt, lte or lt")]
pub struct Range {
    pub name: String,
    pub gte: Option<Limit>,
    pub gt: Option<Limit>,
    pub lte: Option<Limit>,
    pub lt: Option<Limit>,
}

/// Reorders by ln(rank) plus normal noise of variance ln(epsilon).
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(expecting = "an object with epsilon and seed")]
pub struct Dither {
    /// Above 1; 1.5 to 3 is usual.
    #[serde(deserialize_with = "crossrec_base::json::number")]
    pub epsilon: f64,
    /// One seed gives one order. Without it, every answer differs.
    pub seed: Option<Seed>,
}

impl Query {
    /// A query's JSON, within the limits on its size.
    pub fn read(body: &[u8]) -> Result<Value> {
        require!(body.len() <= limits::QUERY_BYTES, "the query is past the limit of {} bytes", limits::QUERY_BYTES);
        let query = json::parse_within(body, limits::NESTING, limits::QUERY_VALUES)?;
        repeated_keys::check(body)?;
        Ok(query)
    }

    /// The ids of `item` and `itemSet`.
    pub fn items(&self) -> impl Iterator<Item = &str> {
        self.item.iter().chain(self.item_set.iter().flatten()).map(|id| id.as_str())
    }

    /// The user whose history it needs.
    pub fn user_id(&self) -> Option<&str> {
        self.uid.as_ref().or(self.user.as_ref()).map(|id| id.as_str())
    }

    /// Checks a query. It also returns a warning for each unknown field.
    pub fn from_json(value: Value) -> Result<(Self, Vec<String>)> {
        let (query, warnings) = convert(value)?;
        query.check().map(|()| (query, warnings))
    }

    pub(crate) fn check(&self) -> Result<()> {
        fn length<T>(list: &Option<Vec<T>>) -> usize {
            list.as_ref().map_or(0, Vec::len)
        }
        let history = self.history.iter().flat_map(BTreeMap::values).map(Vec::len).sum();
        for (field, length, limit) in [
            ("blacklistItems", length(&self.blacklist_items), limits::BLACKLIST_ITEMS),
            ("itemSet", length(&self.item_set), limits::LIST_LENGTH),
            ("iids", length(&self.iids), limits::LIST_LENGTH),
            ("history", history, limits::LIST_LENGTH),
            ("withProperties", length(&self.with_properties), limits::LIST_LENGTH),
            ("eventNames", length(&self.event_names), limits::RULES),
            ("ranges", length(&self.ranges), limits::RULES),
        ] {
            require!(length <= limit, "{field} has {length} entries, past the limit of {limit}");
        }
        check_bias("userBias", self.user_bias)?;
        check_bias("itemBias", self.item_bias)?;
        check_bias("itemSetBias", self.item_set_bias)?;
        check_rules(self.fields.as_deref().unwrap_or_default())?;
        require!(self.dither.as_ref().is_none_or(|dither| dither.epsilon > 1.0), "dither.epsilon must be above 1");
        require!(self.uid.is_none() || self.iids.is_some(), "uid needs iids, the list of items to rank");
        pages::check(self)?;
        shaping::check(self)
    }
}

/// Reads a query's fields into their types. A mistyped field is refused, since its rule would be lost. Any other
/// unknown one may be meant for another server, and gets a warning.
fn convert(mut value: Value) -> Result<(Query, Vec<String>)> {
    static KEYS: LazyLock<KnownKeys> = LazyLock::new(|| KnownKeys(schemars::schema_for!(Query).to_value()));
    // PHP writes an empty object as an empty list.
    for place in ["", "/history"] {
        let empty = value.pointer_mut(place).filter(|value| value.as_array().is_some_and(Vec::is_empty));
        if let Some(value) = empty {
            *value = Map::new().into();
        }
    }
    let (query, unknown) = json::convert(&value)?;
    for path in &unknown {
        if let Some(meant) = path.split_last().and_then(|(field, parent)| KEYS.meant_by(field, parent)) {
            refuse!("unknown field {}; did you mean {}?", quoted(&path.join(".")), quoted(meant));
        }
    }
    let warning = |path: &Vec<String>| format!("unknown field {} is ignored", quoted(&path.join(".")));
    Ok((query, unknown.iter().take(limits::RULES).map(warning).collect()))
}

pub(crate) fn check_bias(field: &str, bias: Option<f64>) -> Result<()> {
    require!(bias.is_none_or(|bias| bias.abs() <= limits::BIAS), "{field} is past the limit of ±{}", limits::BIAS);
    Ok(())
}

pub(crate) fn check_rules(rules: &[Rule]) -> Result<()> {
    require!(rules.len() <= limits::RULES, "fields has {} rules, past the limit of {}", rules.len(), limits::RULES);
    for (index, rule) in rules.iter().enumerate() {
        check_bias(&format!("fields[{index}].bias"), Some(rule.bias))?;
        require!(
            rule.values.is_some() || rule.same_as_item,
            "fields[{index}]: missing field `values`; give some, or \"sameAsItem\": true"
        );
        let values = rule.values().len();
        let limit = limits::LIST_LENGTH;
        require!(values <= limit, "fields[{index}].values has {values} entries, past the limit of {limit}");
    }
    let boosted: usize = rules.iter().filter(|rule| rule.bias > 0.0).map(|rule| rule.values().len()).sum();
    require!(
        boosted <= limits::BOOST_VALUES,
        "fields boosts {boosted} values, past the limit of {}",
        limits::BOOST_VALUES
    );
    Ok(())
}
