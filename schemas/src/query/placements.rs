//! Queries that `engine.json` stores under a name, and their variants for experiments.

use super::Query;
use anyhow::{Context, Result};
use crossrec_base::error::{quoted, quoted_list};
use crossrec_base::{bad_input, json, limits, require};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Map, Value};
use std::collections::BTreeMap;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

/// The variant of a placement that has none.
pub const ONLY_VARIANT: &str = "default";
/// Lists that add up, each after the other name that it goes by.
const RULE_LISTS: [(&str, &str); 4] = [("rules", "fields"), ("", "ranges"), ("", "diversity"), ("", "blacklistItems")];

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(expecting = "an object with query and variants")]
pub struct Placement {
    /// Fields of a query. Those of a request replace them, and lists of rules add up.
    #[serde(default)]
    pub query: Map<String, Value>,
    /// Each user always gets the same one. The shares add up to 1.
    #[serde(default)]
    pub variants: BTreeMap<String, Variant>,
    /// The name of the running experiment. A new name splits the users anew.
    pub experiment: Option<String>,
}

#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(expecting = "an object with share and query")]
pub struct Variant {
    #[serde(deserialize_with = "crossrec_base::json::number")]
    pub share: f64,
    #[serde(default)]
    pub query: Map<String, Value>,
}

#[derive(Debug, Clone, Default)]
pub struct Placements(pub BTreeMap<String, Placement>);

/// A request with its placement's fields filled in.
pub struct Resolved {
    pub query: Query,
    pub warnings: Vec<String>,
    /// This is present if the request names a placement.
    pub variant: Option<String>,
    pub experiment: Option<String>,
}

fn lay_over(under: &mut Map<String, Value>, over: Map<String, Value>) {
    for (key, value) in over.into_iter().filter(|(_, value)| !value.is_null()) {
        let list = RULE_LISTS.iter().find(|(alias, name)| key == *name || (key == *alias && !key.is_empty()));
        let key = list.map_or(key, |(_, name)| (*name).to_owned());
        match (under.get_mut(&key), value) {
            (Some(Value::Array(rules)), Value::Array(more)) if list.is_some() => rules.extend(more),
            (_, value) => drop(under.insert(key, value)),
        }
    }
}

impl Placement {
    /// The placement's query under the variant's, and both under the request.
    pub fn query_for(&self, variant: &str, request: Map<String, Value>) -> Value {
        let mut query = Map::new();
        let variant = self.variants.get(variant).map(|variant| variant.query.clone());
        for layer in [self.query.clone(), variant.unwrap_or_default(), request] {
            lay_over(&mut query, layer);
        }
        query.into()
    }

    pub fn variant_names(&self) -> impl Iterator<Item = &str> {
        self.variants.keys().map(String::as_str).chain(self.variants.is_empty().then_some(ONLY_VARIANT))
    }

    /// The same for a user on every server. Each placement splits the users anew, and so does each experiment.
    fn variant_of(&self, placement: &str, user: &[u8]) -> &str {
        let seed = self
            .experiment
            .iter()
            .fold(xxh3_64(placement.as_bytes()), |seed, name| xxh3_64_with_seed(name.as_bytes(), seed));
        let mut draw = (xxh3_64_with_seed(user, seed) >> 11) as f64 / 2f64.powi(53);
        let mut drawn = ONLY_VARIANT;
        for (name, variant) in self.variants.iter().filter(|(_, variant)| variant.share > 0.0) {
            drawn = name;
            draw -= variant.share;
            if draw < 0.0 {
                break;
            }
        }
        drawn
    }

    fn check(&self, warnings: &mut Vec<String>) -> Result<()> {
        require!(
            self.variants.len() <= limits::VARIANTS,
            "there are more variants than the limit of {}",
            limits::VARIANTS
        );
        let is_name = |experiment: &String| (1..=limits::ID_BYTES).contains(&experiment.len());
        require!(self.experiment.iter().all(is_name), "its experiment needs a name of 1 to {} bytes", limits::ID_BYTES);
        let shares = || self.variants.values().map(|variant| variant.share);
        let is_whole = shares().all(|share| share >= 0.0) && (shares().sum::<f64>() - 1.0).abs() <= 0.011;
        require!(self.variants.is_empty() || is_whole, "the variants' shares must be 0 or more, and add up to 1");
        for variant in self.variant_names() {
            let (query, unknown) = Query::from_json(self.query_for(variant, Map::new()))
                .with_context(|| format!("the query of {}", quoted(variant)))?;
            require!(query.placement.is_none(), "a placement's query cannot name a placement");
            warnings.extend(unknown);
        }
        Ok(())
    }
}

impl Placements {
    pub fn new(given: BTreeMap<String, Placement>, warnings: &mut Vec<String>) -> Result<Self> {
        require!(
            given.len() <= limits::PLACEMENTS,
            "there are more placements than the limit of {}",
            limits::PLACEMENTS
        );
        for (name, placement) in &given {
            let place = format!("the placement {}", quoted(name));
            let mut unknown = Vec::new();
            placement.check(&mut unknown).context(place.clone())?;
            unknown.dedup();
            warnings.extend(unknown.iter().map(|warning| format!("{place}: {warning}")));
        }
        Ok(Self(given))
    }

    pub fn get(&self, name: &str) -> Result<&Placement> {
        self.0.get(name).ok_or_else(|| {
            bad_input!("placement {} is unknown; the known ones are {}", quoted(name), quoted_list(self.0.keys()))
        })
    }

    /// Fills in the request's placement. `person` gives the same id for all ids of one person, who then has one
    /// variant. A request without a user gets a variant at random.
    pub fn resolve(&self, mut request: Value, person: impl FnOnce(&str) -> String) -> Result<Resolved> {
        let mut variant = None;
        let mut experiment = None;
        if let Some(name) = request.get("placement").and_then(Value::as_str).map(str::to_owned) {
            let user = ["uid", "user"]
                .iter()
                .find_map(|key| json::scalar_text(request.get(key)?))
                .filter(|user| !user.is_empty());
            let user = user.map_or_else(|| uuid::Uuid::new_v4().as_bytes().to_vec(), |user| person(&user).into_bytes());
            let placement = self.get(&name)?;
            experiment = placement.experiment.clone();
            let drawn = placement.variant_of(&name, &user);
            request = placement.query_for(drawn, request.as_object_mut().map(std::mem::take).unwrap_or_default());
            variant = Some(drawn.to_owned());
        }
        let (query, warnings) = Query::from_json(request)?;
        Ok(Resolved { query, warnings, variant, experiment })
    }
}
