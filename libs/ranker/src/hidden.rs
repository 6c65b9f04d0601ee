//! The items that an answer leaves out because the user has had them, or because the query is about them.

use crate::{Catalogue, Request};
use crossrec_base::json;
use crossrec_schemas::query::Repeats;
use itertools::Itertools;

/// Returns catalogue numbers, in any order. An item hides its variants too, such as the same shirt in another size.
pub fn hidden_items(catalogue: &Catalogue, request: &Request, repeats: Option<Repeats>) -> Vec<u32> {
    let query = request.query;
    let mut ids = request.targets(|kind| request.defaults.hides(kind, repeats)).collect_vec();
    if let Some(item) = &query.item
        && !request.returns_self()
    {
        ids.push(item);
    }
    ids.extend(query.item_set.iter().flatten().map(|id| id.as_str()));
    let mut hidden = ids.into_iter().filter_map(|id| catalogue.number(id)).collect_vec();
    if let Some(property) = &request.defaults.variant_name {
        hidden.extend(variants_of(catalogue, &hidden, property));
    }
    hidden
}

/// The items that have the same value in `property` as one of `items`.
fn variants_of(catalogue: &Catalogue, items: &[u32], property: &str) -> Vec<u32> {
    let values = items.iter().filter_map(|&item| catalogue.state(item)?.get(property)).flat_map(json::as_list);
    let products = values.filter_map(json::scalar_text).filter(|product| !product.is_empty()).unique();
    products.filter_map(|product| catalogue.tagged(property, &product)).flat_map(|items| items.into_owned()).collect()
}
