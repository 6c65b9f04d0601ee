//! Looks at the names of a database's tables and columns, and writes a first query over the likeliest.

use super::joins::{key_between, likeliest};
use super::proposal::Proposal;
use super::proposal::options_of;
use super::table::{Step, TableSurvey};
use super::{DEFAULT_EVENT, EventCensus};
use anyhow::Result;
use crossrec_base::error::{printable, quoted_list};
use crossrec_base::require;
use crossrec_ingest::cells::names::{Meaning, Role};
use crossrec_ingest::cells::texts::is_time;
use crossrec_ingest::options::ReadOptions;
use crossrec_ingest::read::Readable;
use crossrec_ingest::sql::{list_columns, quote_for, without_password};
use itertools::Itertools;
use serde_json::json;

/// A table that only this shop system has, and the recipe for it.
const RECIPES: [(&str, &str); 2] = [("woocommerce_order_items", "woocommerce"), ("sales_order_item", "magento")];
const MOST_LISTED: usize = 10;
const ORDER: &str = "order_id";
const TITLE: &str = "title";
const TIME: &str = "time";

/// Runs a query in the database.
type Fetch<'a> = &'a dyn Fn(&str) -> Result<Vec<Readable>>;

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

    /// The query for some columns, each with the name that it gets.
    fn query(&self, url: &str, columns: &[(String, String)], since: Option<&String>) -> String {
        let table = |name: &[String]| name.iter().map(|part| quote_for(url, part)).join(".");
        let selected = columns.iter().map(|(column, name)| format!("{column} AS {name}")).join(", ");
        let mut query = format!(
            "-- This is a first guess. Edit it, and look at its rows with `trainer sync --dry-run`.\nSELECT {selected}\nFROM {} AS o\n",
            table(self.orders.0)
        );
        if let Some((lines, keys)) = self.lines {
            query += &format!(
                "JOIN {} AS l ON l.{} = o.{}\n",
                table(lines.0),
                quote_for(url, keys.1),
                quote_for(url, keys.0)
            );
        }
        query.extend(
            since.map(|time| format!("-- A later sync reads only the rows within lookBack.\nWHERE {time} >= $since\n")),
        );
        query
    }

    /// The columns that tell what a row means, with names that leave no doubt about them.
    fn columns(&self, url: &str) -> Vec<(String, String)> {
        let tables = [Some(("o", self.orders.1)), self.lines.map(|(lines, _)| ("l", lines.1))];
        let find = |pick: &dyn Fn(&[String]) -> Option<&String>| {
            tables
                .iter()
                .flatten()
                .find_map(|(alias, columns)| Some(format!("{alias}.{}", quote_for(url, pick(columns)?))))
        };
        let named = [
            (Role::User, "user_id"),
            (Role::Item, "item_id"),
            (Role::Event, "event"),
            (Role::Rating, "rating"),
            (Role::Quantity, "quantity"),
            (Role::Price, "price"),
            (Role::Order, ORDER),
            (Role::Title, TITLE),
        ];
        let mut found = named
            .iter()
            .filter_map(|(role, name)| Some((find(&|columns| likeliest(*role, columns))?, name.to_string())))
            .collect_vec();
        found.extend(find(&time_column).map(|column| (column, TIME.to_owned())));
        let tells_of_sale =
            |name: &&String| [Role::Status, Role::Cancellation].iter().any(|role| role.rank(name).is_some());
        found.extend(
            self.orders
                .1
                .iter()
                .filter(tells_of_sale)
                .map(|name| (format!("o.{}", quote_for(url, name)), quote_for(url, name))),
        );
        found
    }

    /// Looks at the rows as at a file's, and adds a source for each step that they need.
    fn add_sources(
        &self,
        url: &str,
        given: &ReadOptions,
        fetch: Fetch,
        proposal: &mut Proposal,
        census: &mut EventCensus,
    ) -> Result<TableSurvey> {
        let columns = self.columns(url);
        let time = columns.iter().find(|(_, name)| name == TIME).map(|(column, _)| column);
        let rows = fetch(&self.query(url, &columns, None))?;
        let survey = TableSurvey::new(&rows, given, false, census)?;
        let has_time_type = match &rows[..] {
            [Readable::Result(_, table)] => {
                table.fields.find(TIME).is_some_and(|(_, field)| is_time(field.data_type()))
            }
            _ => false,
        };
        let has_guests = survey.steps.iter().any(|step| step.options.user_prefix.is_some());
        let plain = without_password(url).0;
        let mut add = |options: &ReadOptions, steps: &[&Step]| {
            let is_needed =
                |(_, name): &&(String, String)| options.properties || (name != TITLE && (name != ORDER || has_guests));
            let since = if has_time_type && !options.properties { time } else { None };
            let query = self.query(url, &columns.iter().filter(is_needed).cloned().collect_vec(), since);
            proposal.add(
                if options.properties { "titles" } else { "orders" },
                json!({"url": plain, "options": options_of(options, steps)}),
                Some(query),
            );
        };
        for step in &survey.steps {
            add(&survey.options_with_event(step), &[step]);
        }
        if survey.steps.is_empty() {
            add(given, &[]);
            census.expect(DEFAULT_EVENT);
        }
        Ok(survey)
    }
}

/// Returns what the likeliest table holds, if there is one.
pub fn propose(
    url: &str,
    given: &ReadOptions,
    fetch: Fetch,
    proposal: &mut Proposal,
    census: &mut EventCensus,
) -> Result<Option<TableSurvey>> {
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
        let names = quoted_list(&catalogues);
        remarks.push(format!("Likely tables of items: {names}. Add a source with \"items\": true for one."));
    }
    for (_, recipe) in RECIPES.iter().filter(|(sign, _)| tables.keys().flatten().any(|name| name.ends_with(sign))) {
        remarks.push(format!("The manual's configs/{recipe} has finished queries for these tables."));
    }
    remarks.extend(variable.map(|variable| format!("The config holds no password. Set {variable} before you sync.")));
    if let Some(first) = candidates.first() {
        return first.add_sources(url, given, fetch, proposal, census).map(Some);
    }
    let blank = format!(
        "-- Put your own names here. Some of the tables are {}.\nSELECT customer AS user_id, product AS item_id, '{DEFAULT_EVENT}' AS event, placed AS time\nFROM orders\n-- A later sync reads only the rows within lookBack.\nWHERE placed >= $since\n",
        printable(&quoted_list(tables.keys().take(MOST_LISTED).map(|name| name.join("."))))
    );
    proposal.add("orders", json!({"url": plain}), Some(blank));
    census.expect(DEFAULT_EVENT);
    Ok(None)
}
