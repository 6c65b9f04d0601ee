//! Programs that know only a release's functions and types get the results that the release gave them.
#![allow(deprecated)]

use crossrec_ranker::live::{Live, MemoryLog};
use crossrec_schemas::answer::{ItemScore, Results};
use crossrec_schemas::config::{Config, Engine, Scoring};
use crossrec_schemas::model::{ModelFolder, StoredModel};
use crossrec_schemas::query::Query;
use crossrec_schemas::store::Store;
use serde_json::Value;
use std::path::{Path, PathBuf};
use std::sync::Arc;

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

#[test]
fn the_second_releases_types_give_every_recorded_answer() {
    let (config, scratch) = (Config::load(&sample("v2").join("engine.json")).unwrap(), env!("CARGO_TARGET_TMPDIR"));
    let model = StoredModel::required(&Store::open(&config.model_location).unwrap()).unwrap();
    let ranker = crossrec_ranker::Ranker::open(&config, &model, Path::new(scratch), true).unwrap();
    let live = Live::new(ranker, &model, Arc::new(MemoryLog::default())).unwrap();
    live.catch_up(&Store::open(&config.events_location).unwrap()).unwrap();
    let expected: Value = serde_json::from_slice(&std::fs::read(sample("v2").join("expected.json")).unwrap()).unwrap();
    for (at, request) in expected["queries"].as_array().unwrap().iter().enumerate() {
        let (state, resolved) = (live.read(), config.placements.resolve(request.clone()).unwrap());
        let results = state.ranker.answer_shaped(&mut state.request(&resolved.query, 0).unwrap(), &resolved.shape);
        let [got, recorded] = [&serde_json::to_value(results.unwrap()).unwrap(), &expected["answers"][at]]
            .map(|answer| (answer["itemScores"].clone(), answer["items"].clone()));
        assert_eq!(got, recorded, "{request}");
    }
}

#[test]
fn a_program_may_change_a_loaded_rankers_defaults() {
    let engine = Engine::load(&sample("v2").join("engine.json")).unwrap();
    let model = ModelFolder::required(&Store::open(&engine.model_location).unwrap()).unwrap();
    let mut ranker =
        crossrec_ranker::Ranker::load(&engine, &model, Path::new(env!("CARGO_TARGET_TMPDIR")), true).unwrap();
    ranker.engine.defaults.num = 2;
    let results = ranker.answer(&mut crossrec_ranker::Request::new(&Query::default(), Vec::new(), 0));
    assert_eq!(item_scores(results.unwrap()).len(), 2);
}
