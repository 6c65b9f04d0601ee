//! The parameter sets that `trainer tune` tries.

use anyhow::{Context, Result};
use crossrec_base::error::quoted;
use crossrec_base::{bad_input, json, limits, refuse, require};
use crossrec_schemas::config::{AlgorithmName, Config};
use itertools::Itertools;
use serde_json::{Map, Value, json};

const MOST_CANDIDATES: usize = 1000;

pub type Overrides = Map<String, Value>;

/// Reads `--grid lambda=10,30`.
pub fn parse_axis(text: &str) -> Result<(String, Value), String> {
    let (key, values) = text.split_once('=').ok_or("expected a parameter and its values, such as lambda=10,30,100")?;
    let one = |value: &str| serde_json::from_str(value).unwrap_or_else(|_| Value::from(value.trim()));
    let values =
        serde_json::from_str::<Value>(&format!("[{values}]")).unwrap_or_else(|_| values.split(',').map(one).collect());
    Ok((key.trim().to_owned(), values))
}

fn default_grid(config: &Config) -> Value {
    let longest = 200.min(limits::LEARNED_CORRELATORS_PER_ITEM / config.params.indicators.len());
    match config.params.algorithm {
        AlgorithmName::Ur => json!([
            {"scoring": ["blended"], "lambda": [30, 100, 300], "maxCorrelatorsPerEventType": [20, 50, longest], "maxQueryEvents": [100, 500]},
            {"scoring": ["learned"], "lambda": [30, 100], "maxCorrelatorsPerEventType": [50, longest]},
        ]),
        _ => json!([
            {"name": ["mahoutItemBased"], "booleanData": [true], "itemSimilarity": ["LogLikelihoodSimilarity", "TanimotoCoefficientSimilarity"],
             "numSimilarItems": [50, 200], "nearestN": [10, 50]},
            {"name": ["mahoutItemBased"], "booleanData": [false], "itemSimilarity": ["UncenteredCosineSimilarity", "PearsonCorrelationSimilarity"]},
            {"name": ["ncMahoutItemBased"], "booleanData": [true], "itemSimilarity": ["LogLikelihoodSimilarity", "TanimotoCoefficientSimilarity"]},
            {"name": ["featurebased", "rand"]},
        ]),
    }
}

/// Every combination of one grid, in which a value that is not a list is the only choice.
fn expand(grid: &Value) -> Result<Vec<Overrides>> {
    let Some(axes) = grid.as_object() else {
        refuse!("a grid is an object such as {{\"lambda\": [30, 100]}}, or a list of such objects")
    };
    let mut size = 1usize;
    for (key, values) in axes {
        require!(!json::as_list(values).is_empty(), "the grid has no values for {}", quoted(key));
        size = size.saturating_mul(json::as_list(values).len());
    }
    require!(size <= MOST_CANDIDATES, "the grid has {size} combinations, past the limit of {MOST_CANDIDATES}");
    let choices = axes
        .iter()
        .map(|(key, values)| json::as_list(values).iter().map(|value| (key.clone(), value.clone())).collect_vec());
    Ok(choices.multi_cartesian_product().map(Map::from_iter).collect())
}

/// The config as it is, and then each distinct candidate: from the flags, or else the config's `tune`, or else ours.
pub fn candidates(config: &Config, axes: &[(String, Value)], sets: &[String]) -> Result<Vec<(Overrides, Config)>> {
    let mut overrides = vec![Overrides::new()];
    for set in sets {
        let parsed = json::parse(set.as_bytes()).ok().and_then(|value| value.as_object().cloned());
        overrides.push(
            parsed.ok_or_else(|| {
                bad_input!("--params {} must be a JSON object such as {{\"lambda\": 30}}", quoted(set))
            })?,
        );
    }
    let grids = match (axes.is_empty(), sets.is_empty()) {
        (false, _) => Value::Object(axes.iter().cloned().collect()),
        (true, false) => json!([]),
        (true, true) => config.document.get("tune").cloned().unwrap_or_else(|| default_grid(config)),
    };
    for grid in json::as_list(&grids) {
        overrides.extend(expand(grid)?);
        require!(overrides.len() <= MOST_CANDIDATES + 1, "there are more than {MOST_CANDIDATES} parameter sets");
    }
    let mut candidates: Vec<(Overrides, Config)> = Vec::new();
    for overrides in overrides {
        let changed =
            config.with_overrides(&overrides).with_context(|| format!("with {}", Value::from(overrides.clone())))?;
        require!(changed.events_location == config.events_location, "tuning cannot change appName");
        if !candidates.iter().any(|(_, other)| other.recommends_like(&changed)) {
            candidates.push((overrides, changed));
        }
    }
    Ok(candidates)
}
