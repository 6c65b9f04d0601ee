//! Writes the planned imports of a flat table as SQL that a person can read and change.

use super::table::{Step, TableSurvey};
use crossrec_base::error::printable;
use crossrec_ingest::cells::conditions::{condition, split_condition};
use crossrec_ingest::cells::names::{Role, same_name};
use crossrec_ingest::report::Roles;
use crossrec_ingest::sql::conditions::{Compared, literal};
use crossrec_ingest::sql::quote_name;
use itertools::Itertools;

/// A condition's column, sign and value, with its reason.
type Explained<'a> = ((&'a str, &'a str, &'a str), Option<&'a String>);

fn comment(reason: &str) -> String {
    let reason = printable(reason);
    let mut letters = reason.chars();
    format!("-- {}{}.", letters.next().unwrap_or_default().to_uppercase(), letters.as_str())
}

pub struct Writer<'a> {
    pub survey: &'a TableSurvey,
    pub roles: &'a Roles,
    /// The queries that the table comes from, if it is not `source` itself. The last is called `joined`.
    pub joined: Option<String>,
    /// The conditions that an import applies by itself, and that the query is to spell out.
    pub unsold: &'a [String],
}

impl Writer<'_> {
    /// The SQL's name for the column that a flag names, perhaps by its position or in another letter case.
    fn column(&self, flag: &str) -> String {
        let names = &self.roles.names;
        let position = flag.parse::<usize>().ok();
        let named = names.iter().find(|own| *own == flag).or(names.iter().find(|own| same_name(own, flag)));
        let numbered = || position.and_then(|position| names.get(position.checked_sub(1)?));
        quote_name(named.or_else(numbered).map_or(flag, String::as_str))
    }

    /// `values` has several entries only for `!=`.
    fn test(&self, column: &str, sign: &str, values: &[&str]) -> String {
        let test =
            Compared { column: &self.column(column), is_text: self.roles.is_text, style: None }.test(sign, values);
        // A quantity that is empty, or has a unit, is still a sale.
        let is_unsold = self.unsold.contains(&condition(column, sign, values[0]));
        if is_unsold && sign == ">" { format!("{test} IS NOT FALSE") } else { test }
    }

    fn filter(&self, conditions: &[&String], indent: &str) -> String {
        let parsed =
            conditions.iter().filter_map(|text| Some((split_condition(text)?, self.survey.reason_of.get(*text))));
        let parsed = parsed.collect_vec();
        let alike = parsed.chunk_by(|(a, reason), (b, other)| {
            (a.0, a.1, b.1) == (b.0, "!=", "!=") && reason.is_some() && reason == other
        });
        let test = |(number, alike): (usize, &[Explained])| {
            let ((column, sign, _), reason) = alike[0];
            let test = self.test(column, sign, &alike.iter().map(|(parts, _)| parts.2).collect_vec());
            let comment = comment(reason.map_or("this condition was given to `trainer init`", String::as_str));
            format!("\n{indent}{comment}\n{indent}{} {test}", if number == 0 { "WHERE" } else { "  AND" })
        };
        alike.enumerate().map(test).collect()
    }

    fn id(&self, role: Role, flag: Option<&String>) -> String {
        let given =
            flag.filter(|flag| !self.roles.columns[&role].join(",").eq_ignore_ascii_case(flag) && !flag.contains(','));
        match given.map_or(&self.roles.columns[&role][..], std::slice::from_ref) {
            [one] => self.column(one),
            several => format!("first_id({})", several.iter().map(|column| self.column(column)).join(", ")),
        }
    }

    fn columns_of(&self, step: &Step) -> String {
        let options = &step.options;
        let roles = self.roles;
        let item = self.id(Role::Item, options.item.as_ref());
        if let Some((title, _)) = options.keep.first().and_then(|entry| entry.rsplit_once('=')) {
            return format!("{item} AS item_id, {} AS title", self.column(title));
        }
        let user = self.id(Role::User, options.user.as_ref());
        let user = options.user_prefix.as_ref().map_or(user.clone(), |prefix| format!("{} || {user}", literal(prefix)));
        let event = options
            .event
            .as_ref()
            .or(self.survey.event_of_every_row.as_ref())
            .map(|event| format!("{} AS event", literal(event)));
        let others = [
            (Role::Event, "event"),
            (Role::Time, if roles.first(Role::Clock).is_some() { "date" } else { "time" }),
            (Role::Clock, "time"),
            (Role::Rating, "rating"),
            (Role::EntityType, "entity_type"),
            (Role::TargetType, "target_entity_type"),
            (Role::Properties, "properties"),
            (Role::EventId, "key"),
        ];
        let others = others
            .into_iter()
            .filter_map(|(role, alias)| Some(format!("{} AS {alias}", self.column(roles.first(role)?))));
        let of_event = [format!("{user} AS user_id"), format!("{item} AS item_id")]
            .into_iter()
            .chain(event)
            .chain(others)
            .join(", ");
        // With these, a sync also leaves out the returns and the statuses that have not come up yet.
        let of_sale = [Role::Quantity, Role::Price, Role::Status, Role::Cancellation].into_iter().flat_map(|role| {
            roles.columns.get(&role).into_iter().flatten().enumerate().map(move |(place, column)| match role {
                Role::Quantity | Role::Price => format!("{} AS {}", self.column(column), role.word()),
                Role::Status if place == 0 && roles.has_order_status => {
                    format!("{} AS order_status", self.column(column))
                }
                _ => self.column(column),
            })
        });
        [of_event, of_sale.format(", ").to_string()].iter().filter(|line| !line.is_empty()).join(",\n       ")
    }

    pub fn query(&self, steps: &[&Step]) -> String {
        let conditions_of = |step: &Step| [self.unsold, &step.options.conditions].concat();
        let is_shared = |text: &&String| steps.len() > 1 && steps.iter().all(|step| conditions_of(step).contains(text));
        let of_first = conditions_of(steps[0]);
        let shared = of_first.iter().filter(is_shared).collect_vec();
        let mut tables = Vec::from_iter(self.joined.clone());
        let mut table = if tables.is_empty() { "source" } else { "joined" };
        if !shared.is_empty() {
            tables.push(format!("kept AS (\n  SELECT * FROM {table}{}\n)", self.filter(&shared, "  ")));
            table = "kept";
        }
        let select = |step: &&Step| {
            let all = conditions_of(step);
            let own = all.iter().filter(|text| !is_shared(text)).collect_vec();
            let remark = match step.options.user_prefix.as_deref() {
                Some("order-") => "-- A guest's order counts as a user of its own.\n",
                _ => "",
            };
            format!("{remark}SELECT {}\nFROM {table}{}\n", self.columns_of(step), self.filter(&own, ""))
        };
        let start = if tables.is_empty() { String::new() } else { format!("WITH {}\n", tables.join(", ")) };
        start + &steps.iter().map(select).join("\nUNION ALL\n\n")
    }
}
