//! A program that knows only the first release's functions and types.
#![allow(deprecated)]

use crossrec_ranker::live::{Live, MemoryLog};
use crossrec_schemas::answer::{ItemScore, Results};
use crossrec_schemas::config::{Engine, Scoring};
use crossrec_schemas::model::ModelFolder;
use crossrec_schemas::query::Query;
use crossrec_schemas::store::Store;
use crossrec_schemas::{answer, config, events, model, query};
use serde_json::Value;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// Stops compiling when a struct gains or loses a field, as a program's literal would.
macro_rules! have_exactly {
    ($($name:path { $($field:ident)* })*) => {
        $(const _: fn($name) = |$name { $($field: _),* }| {};)*
    };
}

have_exactly! {
    config::file::EngineFile { storage search datasource preparator algorithms algorithm engine_id dataset tune }
    config::file::Storage { events model }
    config::file::AlgorithmParams { app_name event_names indicators max_events_per_event_type
        max_correlators_per_event_type scoring lambda seed recs_model rankings backfill_field blacklist_events
        max_query_events num user_bias item_bias return_self fields available_date_name expire_date_name date_name
        index_name boolean_data item_similarity weighted nearest_n threshold num_similar_items num_user_actions
        freshness freshness_time_unit }
    config::Engine { app_name events_location model_location search params defaults eval_k warnings folder document }
    config::Params { algorithm reading indicators min_events_per_user scoring lambda seed recs_model rankings
        item_ranking }
    config::QueryDefaults { num user_bias item_bias return_self rules blacklist_kinds available_date_name
        expire_date_name date_name }
    query::Query { user user_bias item item_bias item_set item_set_bias event_names fields date_range current_date
        blacklist_items return_self from num with_ranks ranges history dither explain with_properties uid iids }
    answer::Answer { results warnings }
    answer::ItemScore { item score ranks because properties }
    answer::Reason { event field target weight }
    events::Listing { files strays ledger }
    model::Manifest { format_version version trainer_version now parameters counts stages warnings files event_files }
    model::Counts { events users users_with_history items items_with_correlators indicators }
    model::ModelFolder { store manifest }
    crossrec_ranker::Plan { terms boosts required_terms required_tags forbidden_tags spans excluded matches_only from
        size }
    crossrec_ranker::Request { query history now warnings }
}

fn sample(version: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../../tests/formats").join(version)
}

fn load(version: &str) -> Live {
    let engine = Engine::load(&sample(version).join("engine.json")).unwrap();
    let model = ModelFolder::required(&Store::open(&engine.model_location).unwrap()).unwrap();
    let scratch = Path::new(env!("CARGO_TARGET_TMPDIR"));
    let live = Live::load(&engine, &model, scratch, true, Arc::new(MemoryLog::default())).unwrap();
    live.catch_up(&Store::open(&engine.events_location).unwrap()).unwrap();
    live
}

fn item_scores(results: Results) -> Vec<ItemScore> {
    match results {
        Results::Recommended { item_scores } => item_scores,
        Results::Ranked { .. } => panic!("the query has no iids"),
    }
}

/// The released `Reason` has no such field.
fn remove_signals(value: &mut Value) {
    match value {
        Value::Array(values) => values.iter_mut().for_each(remove_signals),
        Value::Object(fields) => {
            fields.shift_remove("signals");
            fields.values_mut().for_each(remove_signals);
        }
        _ => {}
    }
}

#[test]
fn a_config_that_names_no_scoring_is_learned() {
    let name = match Engine::load(&sample("v1").join("engine.json")).unwrap().params.scoring {
        Scoring::Learned => "learned",
        Scoring::Llr => "llr",
        Scoring::Classic => "classic",
    };
    assert_eq!((name, Scoring::default()), ("learned", Scoring::Learned));
}

#[test]
fn a_model_of_each_format_gives_its_recorded_answer() {
    for version in ["v1", "v2"] {
        let expected = std::fs::read(sample(version).join("expected.json")).unwrap();
        let mut expected: Value = serde_json::from_slice(&expected).unwrap();
        remove_signals(&mut expected);
        let (query, _) = Query::from_json(expected["queries"][0].clone()).unwrap();
        let answer = load(version).read().answer(&query, 0).unwrap();
        assert_eq!(serde_json::to_value(answer).unwrap(), expected["answers"][0], "{version}");
    }
}

#[test]
fn the_hits_of_a_search_of_its_own_get_their_reasons() {
    for version in ["v1", "v2"] {
        let (live, (query, _)) = (load(version), Query::parse(br#"{"user": "b-user0", "explain": true}"#).unwrap());
        let state = live.read();
        let best = item_scores(state.answer(&query, 0).unwrap().results).remove(0);
        let plan = state.ranker.plan(&mut state.request(&query, 0).unwrap()).unwrap();
        let hit = crossrec_ranker::Hit { item: best.item.clone(), score: best.score };
        let presented = item_scores(state.ranker.present(&query, &plan, vec![hit])).remove(0);
        let weight_of = |result: &ItemScore, target: &str| -> f64 {
            result.because.iter().flatten().filter(|reason| reason.target == target).map(|reason| reason.weight).sum()
        };
        assert!(weight_of(&best, "b1") > 0.0, "{version}");
        for reason in best.because.iter().flatten() {
            let difference = weight_of(&presented, &reason.target) - weight_of(&best, &reason.target);
            assert!(difference.abs() < 1e-6, "{version}: {}", reason.target);
        }
    }
}
