//! Which column holds what: by flag, by a usual name, or in a table without a header, by what the cells look like.

use super::line_numbers;
use crate::cells::names::{self, Meaning, Role, same_name};
use crate::cells::{sales, times};
use crate::options::ReadOptions;
use crate::read::continuation::{self, GroupSurvey};
use crate::read::table::Table;
use crate::report::NoUserColumn;
use anyhow::Result;
use crossrec_base::error::BadInput;
use crossrec_base::error::{quoted, quoted_list};
use crossrec_base::{bad_input, refuse, require};
use crossrec_events::Reading;
use itertools::Itertools;
use std::collections::BTreeMap;

/// The columns of each role. Of several for the user or the item, the first with a value counts. All statuses count.
pub type Columns = BTreeMap<Role, Vec<usize>>;

/// Event names by which a column is known without a header or a config.
const USUAL_EVENTS: [&str; 10] = ["view", "purchase", "buy", "cart", "click", "like", "rate", "order", "pv", "fav"];
/// The roles of the event store's own columns, in their order.
const STORED_ROLES: [Role; 9] = [
    Role::Event,
    Role::EntityType,
    Role::User,
    Role::TargetType,
    Role::Item,
    Role::Properties,
    Role::Time,
    Role::EventId,
    Role::Arrival,
];
/// Seconds since 1970 have had nine digits since 1973.
const LEAST_EPOCH: f64 = 1e8;

/// The column that a flag names.
pub fn by_flag(table: &Table, flag: &str, wanted: &str) -> Result<usize> {
    let exact = table.names().iter().position(|name| name == wanted);
    let named = exact.or_else(|| table.names().iter().position(|name| same_name(name, wanted)));
    let numbered = || {
        wanted
            .parse::<usize>()
            .ok()
            .filter(|position| (1..=table.width()).contains(position))
            .map(|position| position - 1)
    };
    named.or_else(numbered).ok_or_else(|| bad_input!("{} {} names no column; {}", flag, quoted(wanted), choices(table)))
}

/// The columns of `--user a,b`. A name may have a comma of its own.
fn several_by_flag(table: &Table, role: Role, wanted: &str) -> Result<Vec<usize>> {
    let is_one = role > Role::Item || table.names().iter().any(|name| name == wanted);
    wanted
        .splitn(if is_one { 1 } else { usize::MAX }, ',')
        .map(|name| by_flag(table, &role.flag(), name.trim()))
        .collect()
}

/// The columns whose names suggest a role, in groups from the likeliest down. A nested one goes by its last name too.
pub fn ranked(table: &Table, role: Role, is_free: impl Fn(usize) -> bool) -> Vec<Vec<usize>> {
    let holds_others = |name: &str| {
        table.names().iter().any(|other| other.strip_prefix(name).is_some_and(|rest| rest.starts_with('.')))
    };
    let rank = |column: usize| {
        let name = &table.names()[column];
        let is_part = table.is_nested(column) && role != Role::Properties;
        let last = if is_part { name.rsplit('.').next()? } else { name };
        let rank = [name, last].into_iter().filter_map(|name| role.rank(name)).min()?;
        (role == Role::Properties || !holds_others(name)).then_some(((table.is_nested(column), rank), column))
    };
    let ranks = (0..table.names().len()).filter(|&column| is_free(column)).filter_map(rank).sorted().collect_vec();
    ranks.chunk_by(|a, b| a.0 == b.0).map(|group| group.iter().map(|(_, column)| *column).collect()).collect()
}

pub fn choices(table: &Table) -> String {
    if table.names().is_empty() {
        format!("there are {} columns and no header, so give a position from 1", table.width())
    } else {
        format!("the columns are {}", quoted_list(table.names()))
    }
}

/// The one candidate, if there is any.
pub fn only(table: &Table, role: Role, candidates: &[usize]) -> Result<Option<usize>> {
    match candidates {
        [] | [_] => Ok(candidates.first().copied()),
        _ => refuse!(
            "{} could each be the {}; pick one with {}",
            candidates.iter().map(|&column| table.name(column)).join(" and "),
            role.word(),
            role.flag()
        ),
    }
}

/// Whether nearly all filled cells pass, so that one bad row does not hide what a column is.
fn mostly(table: &Table, column: usize, passes: impl Fn(&str) -> bool) -> bool {
    let texts = table.sampled(column);
    2 * texts.iter().filter(|text| passes(text)).count() > texts.len()
}

struct Finder<'a> {
    table: &'a Table,
    reading: Option<&'a Reading>,
    /// A role has no columns here if the flags say that the table lacks it.
    found: Columns,
}

impl Finder<'_> {
    fn free(&self, fits: impl Fn(usize) -> bool) -> Vec<usize> {
        (0..self.table.width())
            .filter(|&column| !self.found.values().flatten().contains(&column) && fits(column))
            .collect()
    }

    fn settle(&mut self, role: Role, fits: impl Fn(usize) -> bool) -> Result<()> {
        if !self.found.contains_key(&role)
            && let Some(column) = only(self.table, role, &self.free(fits))?
        {
            self.found.insert(role, vec![column]);
        }
        Ok(())
    }

    fn ranked(&self, role: Role) -> Vec<Vec<usize>> {
        let free = self.free(|_| true);
        ranked(self.table, role, |column| free.contains(&column))
    }

    fn by_name(&mut self, role: Role) -> Result<()> {
        let table = self.table;
        if self.found.contains_key(&role) {
            return Ok(());
        }
        let mut groups = self.ranked(role);
        if role == Role::Item && groups.first().is_some_and(|first| first.len() == 1 || table.is_nested(first[0])) {
            line_numbers::drop_line_numbers(table, &mut groups);
        }
        let Some(first) = groups.first() else { return Ok(()) };
        let last_name = |column: usize| table.names()[column].rsplit('.').next();
        let columns = match role {
            // A tracker names the item in one place for a view, and in another for an order.
            Role::Item if table.is_nested(first[0]) => {
                first.iter().copied().filter(|&column| last_name(column) == last_name(first[0])).collect()
            }
            // Where the customer is unknown, an address or a cookie still tells one person from another.
            Role::User => only(table, role, first)?
                .into_iter()
                .chain(groups[1..].iter().map(|group| group[0]).filter(|&column| !table.is_nested(column)))
                .collect(),
            _ if role >= Role::Title => vec![first[0]],
            _ => only(table, role, first)?.into_iter().collect(),
        };
        self.found.insert(role, columns);
        Ok(())
    }

    fn by_names(&mut self) -> Result<()> {
        let table = self.table;
        let is_event_given = self.found.contains_key(&Role::Event);
        let holds_clock = |column: usize| mostly(table, column, |text| times::clock(text).is_some());
        self.settle(Role::Clock, |column| Role::Time.rank(&table.names()[column]).is_some() && holds_clock(column))?;
        let roles = [
            Role::User,
            Role::Item,
            Role::Event,
            Role::Time,
            Role::Rating,
            Role::EntityType,
            Role::TargetType,
            Role::EventId,
        ];
        roles.into_iter().try_for_each(|role| self.by_name(role))?;
        if !self.found.get(&Role::Item).into_iter().flatten().any(|&column| table.is_nested(column)) {
            self.by_name(Role::Properties)?;
        }
        let is_called = |column: usize, name: &str| {
            table.names()[column].rsplit('.').next().is_some_and(|last| same_name(last, name))
        };
        let is_meaningful = |text: &str| Meaning::of(text) != Meaning::Unknown;
        let types = self.free(|column| is_called(column, "type") && mostly(table, column, is_meaningful));
        // A column "event" may only say that a row is an interaction, and leave its kind to "type".
        let says_something = |column: &usize| {
            let is_named = |text: &str| self.reading.is_some_and(|reading| reading.kind_of(text).is_some());
            table.sampled(*column).iter().any(|text| is_meaningful(text) || is_named(text))
        };
        let is_settled =
            is_event_given || self.found.get(&Role::Event).is_some_and(|own| own.iter().any(says_something));
        if !is_settled && let Some(column) = only(table, Role::Event, &types)? {
            self.found.insert(Role::Event, vec![column]);
        }
        self.by_name(Role::Cancellation)?;
        self.settle(Role::Time, |column| mostly(table, column, times::looks_like_date))?;
        // Some shops call an order's number its name.
        let is_numbered = |column: usize| {
            same_name(&table.names()[column], "name")
                && mostly(table, column, |text| text.contains(|c: char| c.is_ascii_digit()) && !text.contains(' '))
        };
        self.settle(Role::Order, is_numbered)?;
        [Role::Quantity, Role::Price, Role::Order].into_iter().try_for_each(|role| self.by_name(role))?;
        // An address has a state too.
        let may_be_status = |&column: &usize| !is_called(column, "state") || is_order_status(table, column);
        let statuses = self.ranked(Role::Status).concat().into_iter().filter(may_be_status);
        self.found.insert(Role::Status, statuses.sorted_by_key(|&column| !is_order_status(table, column)).collect());
        let is_yes_or_no = |&column: &usize| table.sampled(column).iter().all(|text| names::is_yes(text).is_some());
        let outcome = self.ranked(Role::Outcome).concat().into_iter().find(is_yes_or_no);
        let names_events = self.found.get(&Role::Event).is_some_and(|columns| !columns.is_empty());
        if !names_events {
            self.found.insert(Role::Outcome, outcome.into_iter().collect());
        }
        // A bare name in a table of events is as likely to be a person's, unless it lies in one object with the item.
        let holder = |column: usize| table.names()[column].rsplit_once('.').map(|(holder, _)| holder);
        let is_beside_item = |column: usize| {
            self.found.get(&Role::Item).into_iter().flatten().any(|&item| holder(item) == holder(column))
        };
        let is_title = |&column: &usize| {
            let is_bare =
                same_name(&table.names()[column], "name") || (is_called(column, "name") && !is_beside_item(column));
            !is_bare && mostly(table, column, |text| text.contains(char::is_alphabetic))
        };
        let title = self.ranked(Role::Title).concat().into_iter().find(is_title);
        // Beside the user, a table's only other column is the item, if it is named like one.
        let is_the_item = table.width() == 2 && !self.found.contains_key(&Role::Item);
        self.found.insert(if is_the_item { Role::Item } else { Role::Title }, title.into_iter().collect());
        Ok(())
    }

    fn by_content(&mut self) -> Result<()> {
        let table = self.table;
        let reading = self.reading;
        let is_event = |text: &str| {
            let mut named =
                reading.iter().flat_map(|reading| reading.events.keys().map(String::as_str)).chain(USUAL_EVENTS);
            named.any(|name| name.eq_ignore_ascii_case(text))
        };
        let number = |text: &str| text.replace(',', ".").parse::<f64>().ok();
        self.settle(Role::Event, |column| table.width() > 2 && mostly(table, column, is_event))?;
        self.settle(Role::Time, |column| mostly(table, column, times::looks_like_date))?;
        let ids_were_given = [Role::User, Role::Item].iter().all(|role| self.found.contains_key(role));
        for role in [Role::User, Role::Item] {
            let first = self.free(|_| true).first().copied();
            self.found.entry(role).or_insert(first.into_iter().collect());
        }
        let is_epoch =
            |column: usize| mostly(table, column, |text| number(text).is_some_and(|value| value >= LEAST_EPOCH));
        self.settle(Role::Time, is_epoch)?;
        if ids_were_given {
            return Ok(());
        }
        // MovieLens's and Mahout's order: user, item, rating, time.
        for role in [Role::Rating, Role::Time] {
            let next = self
                .free(|_| true)
                .first()
                .copied()
                .filter(|&column| mostly(table, column, |text| number(text).is_some()));
            self.found.entry(role).or_insert(next.into_iter().collect());
        }
        let left = self.free(|column| !table.sampled(column).is_empty());
        if let Some(&column) = left.first() {
            let message = format!(
                "there is no header, and it is not clear what {} holds; give positions with --user, --item, --event-column and --time",
                table.name(column)
            );
            return Err(NoUserColumn(BadInput(message)).into());
        }
        Ok(())
    }
}

/// With `takes_keys`, a column `key` holds each row's id.
pub fn of_events(table: &Table, options: &ReadOptions, reading: Option<&Reading>, takes_keys: bool) -> Result<Columns> {
    if table.shape.holds_events {
        return Ok(STORED_ROLES.into_iter().zip(0..table.width()).map(|(role, column)| (role, vec![column])).collect());
    }
    table.take_sample()?;
    let mut finder = Finder { table, reading, found: BTreeMap::new() };
    let flags = [
        (Role::User, &options.user),
        (Role::Item, &options.item),
        (Role::Event, &options.event_column),
        (Role::Time, &options.time),
        (Role::Rating, &options.rating),
    ];
    for (role, wanted) in flags {
        match wanted.as_deref() {
            Some("none") if role > Role::Event => drop(finder.found.insert(role, Vec::new())),
            Some(wanted) => drop(finder.found.insert(role, several_by_flag(table, role, wanted)?)),
            None if role == Role::Event && options.event.is_some() => drop(finder.found.insert(role, Vec::new())),
            None => {}
        }
    }
    require!(finder.found.values().flatten().all_unique(), "two flags name the same column");
    let key = finder.free(|column| takes_keys && table.names().get(column).is_some_and(|name| same_name(name, "key")));
    finder.found.extend(key.first().map(|&column| (Role::EventId, vec![column])));
    if table.names().is_empty() {
        finder.by_content()?
    } else {
        finder.by_names()?
    }
    let found: Columns = finder.found.into_iter().filter(|(_, columns)| !columns.is_empty()).collect();
    let missing = [Role::User, Role::Item].into_iter().filter(|role| !found.contains_key(role)).collect_vec();
    if !missing.is_empty() {
        let cause = BadInput(format!(
            "no column is evidently the {}; name it with {}. Here {}",
            missing.iter().map(|role| role.word()).join(" or the "),
            missing.iter().map(|role| role.flag()).join(" and "),
            choices(table)
        ));
        return Err(if missing.contains(&Role::User) { NoUserColumn(cause).into() } else { cause.into() });
    }
    Ok(found)
}

/// Whether the column's name or its words leave no doubt that it says what became of an order.
pub fn is_order_status(table: &Table, column: usize) -> bool {
    let is_known = |status: &String| sales::of_status(status).is_some();
    Role::Status.rank(&table.names()[column]) == Some(0) || table.sampled(column).iter().unique().any(is_known)
}

/// A row of text may leave out empty cells at its end, but one that stops before a column of events was cut short.
pub fn least_width(table: &Table, columns: &Columns) -> usize {
    // Mahout's input may leave out a rating or a time too.
    let promised = columns.range(..if table.names().is_empty() { Role::Event } else { Role::Title });
    promised.map(|(_, columns)| columns[0] + 1).max().unwrap_or(0)
}

/// What an order says on its first line only, of the columns with a role and those that are `compared`.
pub fn shared_by_order(table: &Table, columns: &Columns, compared: &[usize]) -> Vec<usize> {
    let of = |roles: &[Role]| roles.iter().filter_map(|role| columns.get(role)).flatten().copied().collect_vec();
    let is_keyed_by = |role: Role| columns.get(&role).is_some_and(|own| own[0] == continuation::KEY);
    let mut wanted = [compared, &of(&[Role::Status])].concat();
    if is_keyed_by(Role::Order) {
        wanted.extend(of(&[Role::User, Role::Time, Role::Clock, Role::Cancellation]));
    } else if !is_keyed_by(Role::User) {
        return Vec::new();
    }
    let mut survey = GroupSurvey::new(table.width());
    survey.add(&table.sample());
    survey.shared_columns().into_iter().filter(|column| wanted.contains(column)).collect()
}
