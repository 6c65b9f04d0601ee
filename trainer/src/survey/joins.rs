//! Finds from their columns' names how a table of orders and a table of their lines belong together.

use crossrec_ingest::cells::names::{Role, same_name};

/// The column whose name is the likeliest for the role.
pub fn likeliest(role: Role, columns: &[String]) -> Option<&String> {
    // Among order lines, a name such as item_id is often the line's own number.
    let may_number_lines = |name: &String| role == Role::Item && name.to_lowercase().contains("item");
    let ranked = columns.iter().filter_map(|name| Some(((may_number_lines(name), role.rank(name)?), name)));
    ranked.min_by_key(|(rank, _)| *rank).map(|(_, name)| name)
}

/// The column of the orders and that of the lines, if one table has the users and the other has the items.
pub fn key_between<'a>(orders: &'a [String], lines: &'a [String]) -> Option<(&'a String, &'a String)> {
    let has = |role: Role, columns: &[String]| likeliest(role, columns).is_some();
    let is_split =
        has(Role::User, orders) && !has(Role::Item, orders) && has(Role::Item, lines) && !has(Role::User, lines);
    if !is_split {
        return None;
    }
    let of_lines = likeliest(Role::Order, lines)?;
    let named = |wanted: &str| orders.iter().find(|name| same_name(name, wanted));
    let of_orders = named(of_lines).or(named("id")).or(named("entity_id")).or(likeliest(Role::Order, orders))?;
    Some((of_orders, of_lines))
}
