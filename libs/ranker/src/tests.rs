//! The steps of a query that need only a catalogue and a config, on a shop of five items.

use crate::hidden::hidden_items;
use crate::shaping::quotas::Quotas;
use crate::signals::Signals;
use crate::weighting::Weighting;
use crate::{Action, Boost, Catalog, Request, SearchPlan, Span, Tags, embedded, rule_warnings};
use crossrec_base::json::Scale;
use crossrec_events::Event;
use crossrec_schemas::configuration::{Config, Ranking, RankingType};
use crossrec_schemas::queries::Query;
use serde_json::{Value, json};

fn change(catalog: &mut Catalog, name: &str, item: &str, properties: Value) {
    let arrival = crossrec_base::time::next_arrival();
    let event = json!({"event": name, "entityType": "item", "entityId": item, "properties": properties});
    catalog.apply(&Event::from_json(event, arrival).unwrap());
}

/// The items are listed from the most popular down.
fn shop() -> Catalog {
    let items = [
        ("mug", json!({"kind": "kitchen", "price": 4, "inStock": true})),
        ("shirt-s", json!({"kind": "clothes", "price": 20, "product": "shirt", "inStock": true})),
        ("shirt-l", json!({"kind": "clothes", "price": 20, "product": "shirt", "inStock": false})),
        ("apron", json!({"kind": ["kitchen", "clothes"], "price": 10})),
        ("tent", json!({"kind": "outdoors", "price": 80})),
    ];
    let popular =
        Ranking { name: "popRank".into(), method: RankingType::Popular, kinds: vec![0], duration: 0, end: None };
    let rows = items.iter().zip(0..).map(|((id, _), place)| ((*id).into(), vec![Some(f64::from(9 - place))]));
    let mut catalog = Catalog::of_trained_items(vec![popular], 0, rows.collect());
    for (id, properties) in items {
        change(&mut catalog, "$set", id, properties);
    }
    catalog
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

fn search(catalog: &Catalog, plan: SearchPlan) -> Vec<&str> {
    let found = embedded::search(&Signals::default(), &plan, catalog).unwrap();
    found.into_iter().map(|(item, _)| catalog.id(item)).collect()
}

fn whole_list() -> SearchPlan {
    SearchPlan { size: 10, ..SearchPlan::default() }
}

fn of_kind(kind: &str) -> Vec<Tags> {
    vec![Tags { name: "kind".into(), values: vec![kind.into()] }]
}

#[test]
fn scored_items_come_first_and_popularity_settles_ties_and_fills_up() {
    let catalog = shop();
    let boosts = vec![Boost { name: "kind".into(), value: "clothes".into(), weight: 1.0 }];
    let plan = SearchPlan { boosts, listed: vec![(catalog.number("tent").unwrap(), 2.0)], ..whole_list() };
    assert_eq!(search(&catalog, plan.clone()), ["tent", "shirt-s", "shirt-l", "apron", "mug"]);
    assert_eq!(search(&catalog, SearchPlan { from: 3, size: 1, ..plan }), ["apron"]);
}

#[test]
fn filters_see_every_value_of_a_list_and_both_ends_of_a_range() {
    let catalog = shop();
    assert_eq!(search(&catalog, SearchPlan { required_tags: of_kind("kitchen"), ..whole_list() }), ["mug", "apron"]);
    assert_eq!(search(&catalog, SearchPlan { forbidden_tags: of_kind("clothes"), ..whole_list() }), ["mug", "tent"]);
    let spans = vec![Span { name: "price".into(), scale: Scale::Number, low: 4.0, high: 10.0 }];
    assert_eq!(search(&catalog, SearchPlan { spans, ..whole_list() }), ["mug", "apron"]);
}

#[test]
fn a_live_change_counts_at_once_and_a_new_item_comes_last() {
    let mut catalog = shop();
    change(&mut catalog, "$set", "kettle", json!({"kind": "kitchen"}));
    change(&mut catalog, "$set", "tent", json!({"kind": "kitchen"}));
    change(&mut catalog, "$unset", "apron", json!({"kind": null}));
    change(&mut catalog, "$delete", "mug", json!({}));
    assert_eq!(search(&catalog, SearchPlan { required_tags: of_kind("kitchen"), ..whole_list() }), ["tent", "kettle"]);
}

#[test]
fn a_purchase_hides_the_item_and_its_variants_and_a_view_hides_nothing() {
    let catalog = shop();
    let config = config();
    let query = query(json!({"user": "u1", "item": "tent"}));
    let action =
        |kind: usize, target: &'static str| Action { kind, target: target.into(), time: 0, rating: 1.0, arrival: 0 };
    let request = Request::new(&config, &query, vec![action(0, "shirt-s"), action(1, "mug")], 0);
    let excluded = hidden_items(&catalog, &request, None);
    assert_eq!(search(&catalog, SearchPlan { excluded, ..whole_list() }), ["mug", "apron"]);
}

#[test]
fn an_item_needs_room_in_the_quota_of_each_of_its_values() {
    let catalog = shop();
    let rules = [("kind".to_owned(), 1)];
    let mut quotas = Quotas::new(&catalog, &rules);
    let taken =
        ["mug", "apron", "shirt-s", "shirt-l", "tent", "tent"].map(|id| quotas.take(catalog.number(id).unwrap()));
    assert_eq!(taken, [true, false, true, false, true, false]);
}

#[test]
fn a_weight_is_a_power_of_the_ratio_to_the_median() {
    let catalog = shop();
    let config = config();
    let query = query(json!({"weightBy": [{"name": "price", "power": 0.5}]}));
    let weighting = Weighting::new(&catalog, &mut Request::new(&config, &query, Vec::new(), 0)).unwrap();
    assert_eq!(weighting.of(&catalog, catalog.number("tent").unwrap()), 2.0);
    assert_eq!(weighting.of(&catalog, catalog.number("shirt-s").unwrap()), 1.0);
}

#[test]
fn a_rule_that_can_match_nothing_gets_a_warning_that_says_why() {
    let catalog = shop();
    let config = config();
    let warnings = |name: &str, value: Value| {
        let query = query(json!({"fields": [{"name": name, "values": [value], "bias": -1}]}));
        rule_warnings::of(&catalog, &Request::new(&config, &query, Vec::new(), 0), &whole_list())
    };
    assert_eq!(warnings("knid", json!("kitchen")), [r#"no item has the property "knid"; the nearest is "kind""#]);
    assert!(warnings("inStock", json!("no"))[0].contains("holds another type"));
    assert!(warnings("kind", json!("garden")).is_empty());
}
