//! The steps of a query that need only a catalogue and a config, on a shop of five items.

use crate::hidden::hidden_items;
use crate::shaping::quotas::Quotas;
use crate::signals::Signals;
use crate::weighting::PropertyWeighting;
use crate::{Action, Boost, Catalogue, Request, SearchPlan, ValueMatch, ValueRange, embedded, rule_warnings};
use crossrec_base::json::Scale;
use crossrec_events::Event;
use crossrec_schemas::config::{Config, RankingParams, RankingType};
use crossrec_schemas::query::Query;
use serde_json::{Value, json};

fn change(catalogue: &mut Catalogue, name: &str, item: &str, properties: Value) {
    let arrival = crossrec_base::time::next_arrival();
    let event = json!({"event": name, "entityType": "item", "entityId": item, "properties": properties});
    catalogue.apply(&Event::from_json(event, arrival).unwrap());
}

/// The items are listed from the most popular down.
fn shop() -> Catalogue {
    let items = [
        ("mug", json!({"kind": "kitchen", "price": 4, "inStock": true})),
        ("shirt-s", json!({"kind": "clothes", "price": 20, "product": "shirt", "inStock": true})),
        ("shirt-l", json!({"kind": "clothes", "price": 20, "product": "shirt", "inStock": false})),
        ("apron", json!({"kind": ["kitchen", "clothes"], "price": 10})),
        ("tent", json!({"kind": "outdoors", "price": 80})),
    ];
    let popular =
        RankingParams { name: "popRank".into(), method: RankingType::Popular, kinds: vec![0], duration: 0, end: None };
    let rows = items.iter().zip(0..).map(|((id, _), place)| ((*id).into(), vec![Some(f64::from(9 - place))]));
    let mut catalogue = Catalogue::of_trained_items(vec![popular], 0, rows.collect());
    for (id, properties) in items {
        change(&mut catalogue, "$set", id, properties);
    }
    catalogue
}

fn config() -> Config {
    let document = json!({
        "datasource": {"params": {"appName": "shop", "eventNames": ["buy", "view"]}},
        "algorithms": [{"name": "ur", "params": {"eventNames": ["buy", "view"], "variantName": "product"}}],
    });
    Config::from_document(serde_json::from_value(document).unwrap(), "/shop".as_ref()).unwrap()
}

fn query(query: Value) -> Query {
    Query::from_json(query).unwrap().0
}

fn search(catalogue: &Catalogue, plan: SearchPlan) -> Vec<&str> {
    let found = embedded::search(&Signals::default(), &plan, catalogue).unwrap();
    found.into_iter().map(|(item, _)| catalogue.id(item)).collect()
}

fn whole_list() -> SearchPlan {
    SearchPlan { size: 10, ..SearchPlan::default() }
}

fn of_kind(kind: &str) -> Vec<ValueMatch> {
    vec![ValueMatch { name: "kind".into(), values: vec![kind.into()] }]
}

#[test]
fn scored_items_come_first_and_popularity_settles_ties_and_fills_up() {
    let catalogue = shop();
    let boosts = vec![Boost { name: "kind".into(), value: "clothes".into(), weight: 1.0 }];
    let plan = SearchPlan { boosts, listed: vec![(catalogue.number("tent").unwrap(), 2.0)], ..whole_list() };
    assert_eq!(search(&catalogue, plan.clone()), ["tent", "shirt-s", "shirt-l", "apron", "mug"]);
    assert_eq!(search(&catalogue, SearchPlan { from: 3, size: 1, ..plan }), ["apron"]);
}

#[test]
fn filters_see_every_value_of_a_list_and_both_ends_of_a_range() {
    let catalogue = shop();
    assert_eq!(search(&catalogue, SearchPlan { required_tags: of_kind("kitchen"), ..whole_list() }), ["mug", "apron"]);
    assert_eq!(search(&catalogue, SearchPlan { forbidden_tags: of_kind("clothes"), ..whole_list() }), ["mug", "tent"]);
    let spans = vec![ValueRange { name: "price".into(), scale: Scale::Number, low: 4.0, high: 10.0 }];
    assert_eq!(search(&catalogue, SearchPlan { spans, ..whole_list() }), ["mug", "apron"]);
}

#[test]
fn a_live_change_counts_at_once_and_a_new_item_comes_last() {
    let mut catalogue = shop();
    change(&mut catalogue, "$set", "kettle", json!({"kind": "kitchen"}));
    change(&mut catalogue, "$set", "tent", json!({"kind": "kitchen"}));
    change(&mut catalogue, "$unset", "apron", json!({"kind": null}));
    change(&mut catalogue, "$delete", "mug", json!({}));
    assert_eq!(
        search(&catalogue, SearchPlan { required_tags: of_kind("kitchen"), ..whole_list() }),
        ["tent", "kettle"]
    );
}

#[test]
fn a_purchase_hides_the_item_and_its_variants_and_a_view_hides_nothing() {
    let catalogue = shop();
    let config = config();
    let query = query(json!({"user": "u1", "item": "tent"}));
    let action =
        |kind: usize, target: &'static str| Action { kind, target: target.into(), time: 0, rating: 1.0, arrival: 0 };
    let request = Request::new(&config, &query, vec![action(0, "shirt-s"), action(1, "mug")], 0);
    let excluded = hidden_items(&catalogue, &request, None);
    assert_eq!(search(&catalogue, SearchPlan { excluded, ..whole_list() }), ["mug", "apron"]);
}

#[test]
fn an_item_needs_room_in_the_quota_of_each_of_its_values() {
    let catalogue = shop();
    let rules = [("kind".to_owned(), 1)];
    let mut quotas = Quotas::new(&catalogue, &rules);
    let taken =
        ["mug", "apron", "shirt-s", "shirt-l", "tent", "tent"].map(|id| quotas.take(catalogue.number(id).unwrap()));
    assert_eq!(taken, [true, false, true, false, true, false]);
}

#[test]
fn a_weight_is_a_power_of_the_ratio_to_the_median() {
    let catalogue = shop();
    let config = config();
    let query = query(json!({"weightBy": [{"name": "price", "power": 0.5}]}));
    let weighting = PropertyWeighting::new(&catalogue, &mut Request::new(&config, &query, Vec::new(), 0)).unwrap();
    assert_eq!(weighting.of(&catalogue, catalogue.number("tent").unwrap()), 2.0);
    assert_eq!(weighting.of(&catalogue, catalogue.number("shirt-s").unwrap()), 1.0);
}

#[test]
fn a_rule_that_can_match_nothing_gets_a_warning_that_says_why() {
    let catalogue = shop();
    let config = config();
    let warnings = |name: &str, value: Value| {
        let query = query(json!({"fields": [{"name": name, "values": [value], "bias": -1}]}));
        rule_warnings::of(&catalogue, &Request::new(&config, &query, Vec::new(), 0), &whole_list())
    };
    assert_eq!(warnings("knid", json!("kitchen")), [r#"no item has the property "knid"; the nearest is "kind""#]);
    assert!(warnings("inStock", json!("no"))[0].contains("holds another type"));
    assert!(warnings("kind", json!("garden")).is_empty());
}
