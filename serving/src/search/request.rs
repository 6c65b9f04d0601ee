//! A search plan in the server's query language. Users' text enters only as JSON values and as hashes.

use super::documents::{WeightField, feature, measure, rank_field, ratio_field, tag};
use crossrec_ranker::{OWN_ID, Ranker, SearchPlan, Term, ValueMatch};
use serde_json::{Value, json};

/// The least that any server allows, less some for the query's own structure.
const CLAUSES: usize = 1000;
/// A `terms` query takes 65,536 values by default.
const VALUES_PER_TERMS: usize = 50_000;

pub struct Style {
    pub features: WeightField,
    /// Keep only as many terms as every server allows, the strongest first.
    pub limit_clauses: bool,
    /// Whether items that match nothing are returned too. That makes the server look at every item.
    pub fill: bool,
}

fn any_of(field: &str, values: Vec<String>) -> Value {
    let parts: Vec<Value> = values.chunks(VALUES_PER_TERMS).map(|part| json!({"terms": {field: part}})).collect();
    match parts.len() {
        0 => json!({"match_none": {}}),
        _ => json!({"bool": {"should": parts}}),
    }
}

/// `strongest` gives a term's greatest weight in any item. This also returns how many terms had to be left out.
pub fn body(ranker: &Ranker, plan: &SearchPlan, style: &Style, strongest: impl Fn(Term) -> f32) -> (Value, usize) {
    let field_of = |name: &str| if name == OWN_ID { "id" } else { "tags" };
    let key_of = |name: &str, value: &str| if name == OWN_ID { value.to_owned() } else { tag(name, value) };
    let tagged = |tags: &ValueMatch| {
        any_of(field_of(&tags.name), tags.values.iter().map(|value| key_of(&tags.name, value)).collect())
    };
    let matched = |terms: &Vec<Term>| {
        any_of("correlators", terms.iter().map(|&term| feature(ranker, term).to_string()).collect())
    };
    let spans = plan.spans.iter().map(|span| json!({"range": {"measures": {"gte": measure(&span.name, span.scale, span.low), "lte": measure(&span.name, span.scale, span.high)}}}));
    let mut filters: Vec<Value> =
        plan.required_tags.iter().map(tagged).chain(plan.required_terms.iter().map(matched)).chain(spans).collect();
    filters.push(json!({"match_all": {}}));
    let excluded = any_of("id", plan.excluded.iter().map(|&item| ranker.catalogue.id(item).to_owned()).collect());
    let forbidden: Vec<Value> = plan.forbidden_tags.iter().map(tagged).chain([excluded]).collect();
    // A `terms` query would give one score however many values match.
    let boosts = plan.boosts.iter().map(|boost| json!({"constant_score": {"filter": {"term": {field_of(&boost.name): key_of(&boost.name, &boost.value)}}, "boost": boost.weight}}));

    let mut terms: Vec<(Term, f64)> = plan.terms.iter().copied().filter(|&(term, _)| strongest(term) > 0.0).collect();
    let room = CLAUSES
        .saturating_sub(filters.len() + forbidden.len() + boosts.len() + plan.listed.len() + plan.rescored().len());
    let left_out = if style.limit_clauses { terms.len().saturating_sub(room) } else { 0 };
    if left_out > 0 {
        let strength = |&(term, factor): &(Term, f64)| factor * f64::from(strongest(term));
        terms.sort_by(|a, b| strength(b).total_cmp(&strength(a)));
        terms.truncate(room);
    }
    let weighted = terms.iter().map(|&(term, boost)| match style.features {
        WeightField::SparseVector => json!({"term": {"weights": {"value": feature(ranker, term), "boost": boost}}}),
        WeightField::RankFeatures => json!({"rank_feature": {"field": format!("weights.{}", feature(ranker, term)), "linear": {}, "boost": boost}}),
    });
    let mut weighted: Vec<Value> = weighted.chain([json!({"match_none": {}})]).collect();
    if ranker.weights().factor_ratio(plan.goal, 0).is_some() {
        let ratio = json!({"field": ratio_field(plan.goal), "missing": 1});
        weighted =
            vec![json!({"function_score": {"query": {"bool": {"should": weighted}}, "field_value_factor": ratio}})];
    }
    let rescored = || plan.rescored().iter().map(|rescored| (rescored.item, rescored.score));
    if !plan.rescored().is_empty() {
        let own_scores = any_of("id", rescored().map(|(item, _)| ranker.catalogue.id(item).to_owned()).collect());
        weighted = vec![json!({"bool": {"should": weighted, "minimum_should_match": 1, "must_not": own_scores}})];
    }
    let listed = |(item, score): (u32, f64)| json!({"constant_score": {"filter": {"term": {"id": ranker.catalogue.id(item)}}, "boost": score}});
    weighted.extend(plan.listed.iter().copied().chain(rescored()).map(listed));
    let mut query = json!({"filter": filters, "must_not": forbidden});
    if plan.matches_only {
        query["must"] = json!({"bool": {"should": weighted}});
        query["should"] = boosts.collect();
    } else {
        query["should"] = weighted.into_iter().chain(boosts).collect();
        query["minimum_should_match"] = u8::from(!style.fill).into();
    }
    let ranks = (0..ranker.catalogue.rankings().len())
        .map(|ranking| json!({rank_field(ranking): {"order": "desc", "missing": "_last", "unmapped_type": "double"}}));
    let order: Vec<Value> = [json!("_score")].into_iter().chain(ranks).chain([json!("id")]).collect();
    // Each hit's sort values hold its score and its id, so nothing has to be fetched.
    let body = json!({"query": {"bool": query}, "sort": order, "from": plan.from, "size": plan.size, "track_total_hits": false, "stored_fields": "_none_"});
    (body, left_out)
}
