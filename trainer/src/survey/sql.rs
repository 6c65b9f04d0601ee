//! Writes the planned imports of a flat table as SQL that a person can read and change.

use super::table::{Step, TableSurvey};
use crossrec_base::error::printable;
use crossrec_import::{Role, Roles, numbers, split_condition};
use itertools::Itertools;

/// A condition's column, sign and value, with its reason.
type Explained<'a> = ((&'a str, &'a str, &'a str), Option<&'a String>);

pub fn name(column: &str) -> String {
    format!("\"{}\"", column.replace('"', "\"\""))
}

fn literal(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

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
    /// Every cell is text, and an empty one is null.
    pub is_text: bool,
}

impl Writer<'_> {
    /// The SQL's name for the column that a flag names, perhaps by its position or in another letter case.
    fn column(&self, flag: &str) -> String {
        let names = &self.roles.names;
        let position = flag.parse::<usize>().ok();
        let named =
            names.iter().find(|own| *own == flag).or(names.iter().find(|own| crossrec_import::same_name(own, flag)));
        let numbered = || position.and_then(|position| names.get(position.checked_sub(1)?));
        name(named.or_else(numbered).map_or(flag, String::as_str))
    }

    /// Letter case does not count, as with `--where`.
    fn as_text(&self, column: &str) -> String {
        if self.is_text {
            format!("lower(coalesce({column}, ''))")
        } else {
            format!("lower(coalesce(CAST({column} AS TEXT), ''))")
        }
    }

    /// `values` has several entries only for `!=`.
    fn test(&self, column: &str, sign: &str, values: &[&str]) -> String {
        let column = self.column(column);
        let is_unequal = ["!=", "<>"].contains(&sign);
        let lower = |value: &str| literal(&value.to_lowercase());
        let number = |value: &str| numbers::parse(value, '.').or(numbers::parse(value, ','));
        match (values, number(values[0])) {
            ([_], Some(number)) if is_unequal => format!("(try_to_number({column}) IS DISTINCT FROM {number})"),
            ([_], Some(number)) if sign.starts_with('=') => format!("try_to_number({column}) = {number}"),
            ([_], Some(number)) => format!("try_to_number({column}) {sign} {number}"),
            ([""], _) if self.is_text => format!("{column} IS {}NULL", if is_unequal { "NOT " } else { "" }),
            ([value], _) if !is_unequal && !sign.starts_with('=') => {
                format!("to_datetime({column}) {sign} to_datetime({})", literal(value))
            }
            ([value], _) => {
                format!("{} {} {}", self.as_text(&column), if is_unequal { "!=" } else { "=" }, lower(value))
            }
            _ => format!("{} NOT IN ({})", self.as_text(&column), values.iter().map(|value| lower(value)).join(", ")),
        }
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
        [format!("{user} AS user_id"), format!("{item} AS item_id")].into_iter().chain(event).chain(others).join(", ")
    }

    pub fn query(&self, steps: &[&Step]) -> String {
        let is_shared =
            |text: &&String| steps.len() > 1 && steps.iter().all(|step| step.options.conditions.contains(text));
        let shared = steps[0].options.conditions.iter().filter(is_shared).collect_vec();
        let mut tables = Vec::from_iter(self.joined.clone());
        let mut table = if tables.is_empty() { "source" } else { "joined" };
        if !shared.is_empty() {
            tables.push(format!("kept AS (\n  SELECT * FROM {table}{}\n)", self.filter(&shared, "  ")));
            table = "kept";
        }
        let select = |step: &&Step| {
            let own = step.options.conditions.iter().filter(|text| !is_shared(text)).collect_vec();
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
