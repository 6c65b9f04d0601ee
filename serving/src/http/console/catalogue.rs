//! What the console asks about items.

use crate::http::auth::MayQuery;
use crate::http::{AppState, Failure, Reply, parameters};
use axum::Json;
use axum::extract::State;
use axum::http::Uri;
use crossrec_base::{bad_input, effort, json, require};
use crossrec_ranker::Catalogue;
use serde_json::{Value, json};

const SUGGESTIONS: usize = 20;
const VALUES_SHOWN: usize = 200;
/// The values that are searched are the commonest so many.
const VALUES_SEARCHED: usize = 20_000;
const NEIGHBOURS_SHOWN: usize = 8;
const SEARCH_BYTES: usize = 2000;
/// The likeliest name comes first.
const PRICE_NAMES: [&str; 6] = ["price", "saleprice", "unitprice", "listprice", "regularprice", "retailprice"];
const CATEGORY_NAMES: [&str; 9] = [
    "category",
    "categories",
    "productcategory",
    "categoryname",
    "producttype",
    "department",
    "genre",
    "genres",
    "type",
];

/// Drops all but letters and digits, so that "cake stand" and "Cake-Stand" are the same.
fn squashed(text: &str) -> String {
    text.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// An item's id, with its title, price and category where it has them.
pub fn card(catalogue: &Catalogue, id: &str) -> Value {
    let state = catalogue.number(id).and_then(|item| catalogue.state(item));
    let first_of = |names: &[&str]| {
        let place = |name: &str| names.iter().position(|known| name.len() < 30 && *known == squashed(name));
        state?
            .iter()
            .filter_map(|(name, value)| Some((place(name)?, value)))
            .min_by_key(|(place, _)| *place)
            .map(|(_, value)| value)
    };
    json!({"id": id, "title": state.and_then(|state| state.title()), "price": first_of(&PRICE_NAMES), "category": first_of(&CATEGORY_NAMES)})
}

/// The items that hold all of the text's words, in any order and in any property. The closest match comes first.
fn search<'a>(catalogue: &'a Catalogue, text: &str) -> anyhow::Result<Vec<&'a str>> {
    require!(text.len() <= SEARCH_BYTES, "the search is past the limit of {SEARCH_BYTES} bytes");
    let words = Vec::from_iter(text.split_whitespace().map(squashed).filter(|word| !word.is_empty()));
    let whole = words.concat();
    let mut found = Vec::new();
    let holds_all = |held: &str| !words.is_empty() && words.iter().all(|word| held.contains(word));
    for (step, item) in
        catalogue.present().enumerate().take(if text.trim().is_empty() { SUGGESTIONS } else { usize::MAX })
    {
        effort::check_step(step)?;
        let id = catalogue.id(item);
        let state = catalogue.state(item);
        let title = state.and_then(|state| state.title()).unwrap_or_default();
        let plain_id = squashed(id);
        let plain_title = squashed(title);
        let everything = || {
            let values = state.into_iter().flat_map(|state| state.iter()).flat_map(|(_, value)| json::as_list(value));
            values.filter_map(Value::as_str).fold(plain_id.clone(), |all, text| all + " " + &squashed(text))
        };
        let has_whole_words =
            || words.iter().all(|word| title.split(|c: char| !c.is_alphanumeric()).any(|own| squashed(own) == *word));
        let closeness = match () {
            () if id == text || text.trim().is_empty() => 0,
            () if id.trim() == text.trim() || (!whole.is_empty() && [&plain_id, &plain_title].contains(&&whole)) => 1,
            () if holds_all(&plain_title) => 3 - u8::from(has_whole_words()),
            () if holds_all(&plain_id) => 4,
            () if holds_all(&everything()) => 5,
            () => continue,
        };
        found.push((closeness, item));
    }
    // Among equal matches, a lower number means a better seller.
    found.sort_unstable();
    Ok(found.into_iter().take(SUGGESTIONS).map(|(_, item)| catalogue.id(item)).collect())
}

/// `q` finds items, `ids` describes them, and `property` lists that property's values, or those that hold `q`.
pub async fn catalogue(State(context): AppState, _: MayQuery, uri: Uri) -> Reply {
    let generation = context.generation().await?;
    let given = parameters(&uri);
    let look_up = move |state: &crossrec_ranker::live::State| {
        let catalogue = &state.ranker.catalogue;
        let wanted = given.get("q").map_or("", String::as_str);
        if let Some(ids) = given.get("ids") {
            let ids: Vec<String> =
                serde_json::from_str(ids).map_err(|_| bad_input!("ids must be a JSON list of texts"))?;
            return Ok(json!({"items": Value::from_iter(ids.iter().map(|id| card(catalogue, id)))}));
        }
        if let Some(name) = given.get("property") {
            let all = catalogue.commonest_values(name, VALUES_SEARCHED);
            let part = wanted.to_lowercase();
            let values = all.into_iter().filter(|value| value.to_lowercase().contains(&part)).take(VALUES_SHOWN);
            return Ok(json!({"values": Value::from_iter(values), "exists": catalogue.has_value(name, wanted)}));
        }
        let items = search(catalogue, wanted)?.into_iter().map(|id| card(catalogue, id));
        Ok(json!({"items": Value::from_iter(items), "properties": catalogue.commonest_properties(VALUES_SHOWN)}))
    };
    Ok(Json(context.heavy_queries.run(move || generation.live.read_at_length(look_up)).await?))
}

/// An item's properties, and its neighbours by signal.
pub async fn item(State(context): AppState, _: MayQuery, uri: Uri) -> Reply {
    let generation = context.generation().await?;
    let id = parameters(&uri).remove("id").unwrap_or_default();
    let look_up = move |state: &crossrec_ranker::live::State| {
        let ranker = &state.ranker;
        let catalogue = &state.ranker.catalogue;
        let Some(item) = catalogue.number(&id).filter(|&item| catalogue.is_present(item)) else { return Ok(None) };
        let named = |(other, weight): (u32, f32)| json!({"id": catalogue.id(other), "title": card(catalogue, catalogue.id(other))["title"], "weight": weight});
        let lists = ranker
            .weights()
            .neighbours_by_signal(item, NEIGHBOURS_SHOWN)
            .into_iter()
            .map(|(signal, list)| (signal.to_owned(), Value::from_iter(list.into_iter().map(named))));
        let properties = catalogue.state(item).map(|state| state.to_map()).unwrap_or_default();
        Ok(Some(
            json!({"id": id, "title": card(catalogue, &id)["title"], "properties": properties, "factor": ranker.weights().factor(item), "neighbours": Value::from_iter(lists)}),
        ))
    };
    context
        .heavy_queries
        .run(move || generation.live.read_at_length(look_up))
        .await?
        .map(Json)
        .ok_or_else(Failure::not_found)
}
