//! With `search.readable`, documents get fields that other programs can query: the item's properties, and a keyword
//! field of correlators for each indicator, as in the Universal Recommender's index. Crossrec itself reads none of them.

use crossrec_base::json;
use crossrec_ranker::Ranker;
use serde_json::{Map, Value, json};

const PROPERTIES: &str = "properties";
/// Each property takes three fields, and a server allows a thousand. Further properties are stored but not searchable.
const MOST_PROPERTIES: usize = 250;

/// A server would read a dot as a path, and it refuses a blank name.
fn field_name(name: &str) -> String {
    if name.trim().is_empty() { "_".repeat(name.len() + 1) } else { name.replace('.', "_") }
}

/// An indicator's field has its name, unless the server or our own fields have taken that.
fn indicator_fields(ranker: &Ranker) -> Vec<String> {
    let params = &ranker.config.params;
    let mut fields = Vec::<String>::new();
    for name in params.reading.kinds[..params.indicators.len()].iter().map(|name| field_name(name)) {
        let is_ours = ["id", "weights", "correlators", "tags", "measures", PROPERTIES, "ratioNew", "ratioRepeated"]
            .contains(&&name[..])
            || name.strip_prefix("rank").is_some_and(|number| number.parse::<usize>().is_ok());
        let is_taken = is_ours || name.starts_with('_') || fields.contains(&name);
        fields.push(if is_taken { format!("indicator{}_{name}", fields.len()) } else { name });
    }
    fields
}

/// The mappings never guess: every property can be matched whole, searched by its words, and compared as a number.
pub fn mappings(ranker: &Ranker) -> impl Iterator<Item = (String, Value)> {
    let parts = json!({"text": {"type": "text"}, "number": {"type": "double", "ignore_malformed": true}});
    let property = json!({"type": "keyword", "ignore_above": 1024, "fields": parts});
    let names = ranker.catalogue.commonest_properties(MOST_PROPERTIES).into_iter();
    let properties: Map<String, Value> = names.map(|name| (field_name(name), property.clone())).collect();
    let indicators = indicator_fields(ranker).into_iter().map(|field| (field, json!({"type": "keyword"})));
    indicators.chain([(PROPERTIES.to_owned(), json!({"type": "object", "dynamic": false, "properties": properties}))])
}

pub fn fields(ranker: &Ranker, item: u32) -> impl Iterator<Item = (String, Value)> {
    // A keyword field takes no object, so a nested value goes in as its JSON.
    let flat =
        |value: &Value| if value.is_object() || value.is_array() { value.to_string().into() } else { value.clone() };
    let property = |(name, value): (&str, &Value)| {
        (field_name(name), if value.is_array() { json::as_list(value).iter().map(flat).collect() } else { flat(value) })
    };
    let properties: Map<String, Value> =
        ranker.catalogue.state(item).into_iter().flat_map(|state| state.iter().map(property)).collect();
    let correlators = move |(kind, field): (usize, String)| {
        let own = ranker.model.correlators(item).filter(|(term, _)| term.kind == kind);
        (field, own.map(|(term, _)| ranker.model.target(term)).collect())
    };
    indicator_fields(ranker)
        .into_iter()
        .enumerate()
        .map(correlators)
        .chain([(PROPERTIES.to_owned(), properties.into())])
}
