//! Looks at the names of a database's tables and columns, and writes a first query over the likeliest.

use super::joins::{key_between, likeliest};
use super::proposal::Proposal;
use super::{DEFAULT_EVENT, EventCensus};
use anyhow::Result;
use crossrec_base::error::{printable, quoted_list};
use crossrec_base::require;
use crossrec_import::{Meaning, Role};
use crossrec_sources::{list_columns, quote_for, without_password};
use itertools::Itertools;
use serde_json::json;

/// A table that only this shop system has, and the recipe for it.
const RECIPES: [(&str, &str); 2] = [("woocommerce_order_items", "woocommerce"), ("sales_order_item", "magento")];
const MOST_LISTED: usize = 10;

type NamedColumns<'a> = (&'a Vec<String>, &'a Vec<String>);

/// A table of events, or one of orders with the table of their lines.
struct EventTables<'a> {
    orders: NamedColumns<'a>,
    lines: Option<(NamedColumns<'a>, (&'a String, &'a String))>,
}

fn time_column(columns: &[String]) -> Option<&String> {
    let sounds_like_one =
        |name: &&String| ["_at", "_on", "date", "time"].iter().any(|word| name.to_lowercase().contains(word));
    let is_an_update =
        |name: &&String| ["updat", "modif", "delet"].iter().any(|word| name.to_lowercase().contains(word));
    likeliest(Role::Time, columns).or(columns.iter().filter(sounds_like_one).find(|name| !is_an_update(name)))
}

impl EventTables<'_> {
    fn describe(&self) -> String {
        [Some(self.orders.0), self.lines.map(|(lines, _)| lines.0)]
            .into_iter()
            .flatten()
            .map(|name| name.join("."))
            .join(" with ")
    }

    fn query(&self, url: &str) -> String {
        let table = |name: &[String]| name.iter().map(|part| quote_for(url, part)).join(".");
        let own = |column: Option<&String>| column.map(|column| format!("o.{}", quote_for(url, column)));
        let user = own(likeliest(Role::User, self.orders.1)).unwrap_or_default();
        let time = own(time_column(self.orders.1));
        let (item, join) = match self.lines {
            Some((lines, keys)) => (
                likeliest(Role::Item, lines.1).map(|column| format!("l.{}", quote_for(url, column))),
                format!(
                    "\nJOIN {} AS l ON l.{} = o.{}",
                    table(lines.0),
                    quote_for(url, keys.1),
                    quote_for(url, keys.0)
                ),
            ),
            None => (own(likeliest(Role::Item, self.orders.1)), String::new()),
        };
        let mut query = format!(
            "-- This is a first guess. Edit it, and look at its rows with `trainer sync --dry-run`.\nSELECT {user} AS user_id, {} AS item_id, {} AS event{}\nFROM {} AS o{join}\n-- A row needs a user.\nWHERE {user} IS NOT NULL\n",
            item.unwrap_or_default(),
            own(likeliest(Role::Event, self.orders.1)).unwrap_or(format!("'{DEFAULT_EVENT}'")),
            time.as_ref().map(|time| format!(", {time} AS time")).unwrap_or_default(),
            table(self.orders.0),
        );
        if let Some(status) = own(likeliest(Role::Status, self.orders.1)) {
            query += "  -- These orders came to nothing. Your shop may have other words for them.\n";
            query += &format!(
                "  AND lower(concat_ws('', {status})) NOT IN ('cancelled', 'canceled', 'refunded', 'failed')\n"
            );
        }
        query.extend(
            time.map(|time| {
                format!("  -- A later sync reads only the rows within lookBack.\n  AND {time} >= $since\n")
            }),
        );
        query
    }
}

pub fn propose(url: &str, proposal: &mut Proposal, census: &mut EventCensus) -> Result<()> {
    let tables = list_columns(url)?;
    let (plain, variable) = without_password(url);
    require!(!tables.is_empty(), "{plain} has no tables that this user may read");
    let has = |role: Role, table: &NamedColumns| likeliest(role, table.1).is_some();
    let alone = tables
        .iter()
        .filter(|table| has(Role::User, table) && has(Role::Item, table))
        .map(|orders| EventTables { orders, lines: None });
    let of_orders = tables.iter().filter(|table| has(Role::User, table)).collect_vec();
    let joined = tables.iter().filter(|table| has(Role::Order, table)).cartesian_product(of_orders).filter_map(
        |(lines, orders)| {
            // Nearly every table has an id, so the name must say that its rows are orders.
            let is_named_so = Meaning::of(orders.0.last()?) == Meaning::Purchase || has(Role::Order, &orders);
            if !is_named_so {
                return None;
            }
            Some(EventTables { orders, lines: Some((lines, key_between(orders.1, lines.1)?)) })
        },
    );
    let rank =
        |one: &EventTables| (Meaning::of(&one.describe()), time_column(one.orders.1).is_none(), one.describe().len());
    let candidates = alone.chain(joined).sorted_by_cached_key(rank).take(MOST_LISTED).collect_vec();
    let is_catalogue = |name: &&Vec<String>| {
        ["product", "catalog", "article"].iter().any(|word| name.join(".").to_lowercase().contains(word))
    };
    let catalogues = tables
        .keys()
        .filter(is_catalogue)
        .map(|name| name.join("."))
        .sorted_by_key(String::len)
        .take(MOST_LISTED)
        .collect_vec();
    let remarks = &mut proposal.remarks;
    remarks.push(match &candidates[..] {
        [] => format!(
            "No table evidently holds users and items. The tables are {}.",
            quoted_list(tables.keys().map(|name| name.join(".")))
        ),
        _ => format!(
            "Likely tables of events: {}. The query reads the first.",
            quoted_list(candidates.iter().map(EventTables::describe))
        ),
    });
    if !catalogues.is_empty() {
        remarks.push({
            format!("Likely tables of items: {}. Add a source with \"items\": true for one.", quoted_list(&catalogues))
        });
    }
    for (_, recipe) in RECIPES.iter().filter(|(sign, _)| tables.keys().flatten().any(|name| name.ends_with(sign))) {
        remarks.push(format!("The manual's configs/{recipe} has finished queries for these tables."));
    }
    remarks.extend(variable.map(|variable| format!("The config holds no password. Set {variable} before you sync.")));
    let blank = format!(
        "-- Put your own names here. Some of the tables are {}.\nSELECT customer AS user_id, product AS item_id, '{DEFAULT_EVENT}' AS event, placed AS time\nFROM orders\n-- A later sync reads only the rows within lookBack.\nWHERE placed >= $since\n",
        printable(&quoted_list(tables.keys().take(MOST_LISTED).map(|name| name.join("."))))
    );
    proposal.add("orders", json!({"url": plain}), Some(candidates.first().map_or(blank, |first| first.query(url))));
    census.expect(DEFAULT_EVENT);
    Ok(())
}
