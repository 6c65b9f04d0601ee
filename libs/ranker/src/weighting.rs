//! `weightBy`: multiplies the scores by powers of the items' numeric properties, after either back end has searched.

use crate::Catalogue;
use crate::Request;
use crate::shaping::{Candidate, SearchHits};
use anyhow::Result;
use crossrec_base::effort;
use crossrec_base::error::quoted;

/// A value counts as at least this share of the median, and at most its inverse, so that 0 can have any power.
const LEAST_RATIO: f64 = 1e-6;

#[derive(Default)]
pub struct PropertyWeighting {
    /// Each property comes with its median and its power.
    properties: Vec<(String, f64, f64)>,
    /// No item has a greater weight.
    greatest: f64,
}

fn weight(value: f64, median: f64, power: f64) -> f64 {
    (value / median).clamp(LEAST_RATIO, LEAST_RATIO.recip()).powf(power)
}

impl PropertyWeighting {
    pub fn new(catalogue: &Catalogue, request: &mut Request) -> Result<Self> {
        let mut weighting = Self { properties: Vec::new(), greatest: 1.0 };
        for wanted in request.query.weight_by.iter().flatten() {
            effort::check()?;
            let property = catalogue.property(&wanted.name);
            let power = wanted.power.unwrap_or(1.0);
            if let Some(spread) = property.and_then(|property| property.spread()) {
                weighting.greatest *=
                    weight(if power < 0.0 { spread.least } else { spread.most }, spread.median, power);
                weighting.properties.push((wanted.name.clone(), spread.median, power));
            } else if property.is_some_and(|property| !property.holders.is_empty()) || request.query.iids.is_some() {
                request.warnings.push(format!(
                    "weightBy ignores {}, since no item has a number above 0 there",
                    quoted(&wanted.name)
                ));
            }
        }
        Ok(weighting)
    }

    pub fn is_empty(&self) -> bool {
        self.properties.is_empty()
    }

    pub fn of(&self, catalogue: &Catalogue, item: u32) -> f64 {
        let of_property = |(name, median, power): &(String, f64, f64)| {
            Some(weight(catalogue.property(name)?.number(item)?, *median, *power))
        };
        self.properties.iter().filter_map(of_property).product()
    }

    /// Reorders a search's hits. If the search was cut short, it keeps only those that no further hit could overtake.
    pub fn apply(&self, catalogue: &Catalogue, found: &mut SearchHits) {
        let unseen = match found.candidates.last() {
            Some(last) if found.is_cut => last.score() * self.greatest,
            _ => 0.0,
        };
        for candidate in &mut found.candidates {
            if let Candidate::Known((item, score)) = candidate {
                *score *= self.of(catalogue, *item);
            }
        }
        let place = |candidate: &Candidate| candidate.item().unwrap_or(0);
        found
            .candidates
            .sort_by(|a, b| b.score().total_cmp(&a.score()).then_with(|| catalogue.order(place(a), place(b))));
        found.candidates.retain(|candidate| unseen == 0.0 || candidate.score() > unseen);
    }
}
