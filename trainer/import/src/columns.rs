//! Which column holds what: by flag, by a usual name, or in a table without a header, by what the cells look like.

use super::table::Table;
use super::{Setting, times};
use anyhow::Result;
use crossrec_schemas::error::{quoted, quoted_list};
use crossrec_schemas::{bad_input, refuse, require};
use itertools::Itertools;
use std::collections::BTreeMap;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    User,
    Item,
    Event,
    Time,
    /// The time of day, where a table has it apart from the date.
    Clock,
    Rating,
    EntityType,
    TargetType,
    Properties,
    EventId,
}

/// In lower case, without spaces or punctuation.
const USUAL_NAMES: [(Role, &str); 9] = [
    (Role::User, "user userid uid customer customerid visitor visitorid entityid memberid clientid"),
    (
        Role::Item,
        "item itemid iid movie movieid product productid sku stockcode articleid asin target targetid targetentityid",
    ),
    (Role::Event, "event eventname eventtype action behavior behaviour behaviortype interaction"),
    (Role::Time, "time timestamp eventtime date datetime ts createdat eventdate invoicedate orderdate purchasedate"),
    (Role::Rating, "rating piorating stars"),
    (Role::EntityType, "entitytype"),
    (Role::TargetType, "targetentitytype"),
    (Role::Properties, "properties"),
    (Role::EventId, "eventid"),
];

/// Event names by which a column is known without a header or a config.
const USUAL_EVENTS: [&str; 10] = ["view", "purchase", "buy", "cart", "click", "like", "rate", "order", "pv", "fav"];
/// Seconds since 1970 have had nine digits since 1973.
const LEAST_EPOCH: f64 = 1e8;

fn plain(name: &str) -> String {
    name.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

pub fn same_name(a: &str, b: &str) -> bool {
    a == b || (!plain(a).is_empty() && plain(a) == plain(b))
}

impl Role {
    pub fn of(name: &str) -> Option<Self> {
        let name = plain(name.get(..40).unwrap_or(name));
        USUAL_NAMES.iter().find(|(_, names)| names.split(' ').any(|usual| usual == name)).map(|(role, _)| *role)
    }

    pub fn word(self) -> &'static str {
        match self {
            Self::User => "user",
            Self::Item => "item",
            Self::Event => "event",
            Self::Time => "time",
            Self::Clock => "time of day",
            Self::Rating => "rating",
            Self::EntityType => "entity type",
            Self::TargetType => "target type",
            Self::Properties => "properties",
            Self::EventId => "event id",
        }
    }

    fn flag(self) -> String {
        if self == Self::Event { "--event-column".into() } else { format!("--{}", self.word()) }
    }
}

/// The column that a flag names.
pub fn by_flag(table: &Table, role: Role, wanted: &str) -> Result<usize> {
    let exact = table.names.iter().position(|name| name == wanted);
    let named = exact.or_else(|| table.names.iter().position(|name| same_name(name, wanted)));
    let numbered = || {
        wanted
            .parse::<usize>()
            .ok()
            .filter(|position| (1..=table.width).contains(position))
            .map(|position| position - 1)
    };
    named
        .or_else(numbered)
        .ok_or_else(|| bad_input!("{} {} names no column; {}", role.flag(), quoted(wanted), choices(table)))
}

pub fn choices(table: &Table) -> String {
    match table.names.is_empty() {
        true => format!("there are {} columns and no header, so give a position from 1", table.width),
        false => format!("the columns are {}", quoted_list(&table.names)),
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
    let (filled, passing) = (table.sampled(column).count(), table.sampled(column).filter(|text| passes(text)).count());
    2 * passing > filled
}

struct Finder<'a> {
    table: &'a Table<'a>,
    /// `None` for a role that the table is said not to have.
    found: BTreeMap<Role, Option<usize>>,
}

impl Finder<'_> {
    fn free(&self, fits: impl Fn(usize) -> bool) -> Vec<usize> {
        (0..self.table.width).filter(|&column| !self.found.values().contains(&Some(column)) && fits(column)).collect()
    }

    fn settle(&mut self, role: Role, fits: impl Fn(usize) -> bool) -> Result<()> {
        if !self.found.contains_key(&role)
            && let Some(column) = only(self.table, role, &self.free(fits))?
        {
            self.found.insert(role, Some(column));
        }
        Ok(())
    }

    fn by_names(&mut self) -> Result<()> {
        let table = self.table;
        let is_named = |column: usize, role: Role| Role::of(&table.names[column]) == Some(role);
        let holds_clock = |column: usize| mostly(table, column, |text| times::clock(text).is_some());
        self.settle(Role::Clock, |column| is_named(column, Role::Time) && holds_clock(column))?;
        USUAL_NAMES.iter().try_for_each(|&(role, _)| self.settle(role, |column| is_named(column, role)))?;
        self.settle(Role::Time, |column| mostly(table, column, times::looks_like_date))
    }

    fn by_content(&mut self, setting: &Setting) -> Result<()> {
        let table = self.table;
        let is_event = |text: &str| {
            let mut named = setting
                .reading
                .iter()
                .flat_map(|reading| reading.events.keys().map(String::as_str))
                .chain(USUAL_EVENTS);
            named.any(|name| name.eq_ignore_ascii_case(text))
        };
        let number = |text: &str| text.replace(',', ".").parse::<f64>().ok();
        self.settle(Role::Event, |column| table.width > 2 && mostly(table, column, is_event))?;
        self.settle(Role::Time, |column| mostly(table, column, times::looks_like_date))?;
        let ids_were_given = [Role::User, Role::Item].iter().all(|role| self.found.contains_key(role));
        for role in [Role::User, Role::Item] {
            let first = self.free(|_| true).first().copied();
            self.found.entry(role).or_insert(first);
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
            self.found.entry(role).or_insert(next);
        }
        let left = self.free(|column| table.sampled(column).next().is_some());
        require!(
            left.is_empty(),
            "there is no header, and it is not clear what {} holds; give positions with --user, --item, --event-column and --time",
            table.name(left[0])
        );
        Ok(())
    }
}

pub fn of_events(table: &Table, setting: &Setting) -> Result<BTreeMap<Role, usize>> {
    let (options, mut finder) = (setting.options, Finder { table, found: BTreeMap::new() });
    let flags = [
        (Role::User, &options.user),
        (Role::Item, &options.item),
        (Role::Event, &options.event_column),
        (Role::Time, &options.time),
        (Role::Rating, &options.rating),
    ];
    for (role, wanted) in flags {
        match wanted.as_deref() {
            Some("none") if role > Role::Event => drop(finder.found.insert(role, None)),
            Some(wanted) => drop(finder.found.insert(role, Some(by_flag(table, role, wanted)?))),
            None if role == Role::Event && options.event.is_some() => drop(finder.found.insert(role, None)),
            None => {}
        }
    }
    require!(finder.found.values().flatten().all_unique(), "two flags name the same column");
    if table.names.is_empty() {
        finder.by_content(setting)?
    } else {
        finder.by_names()?
    }
    let found: BTreeMap<_, _> = finder.found.into_iter().filter_map(|(role, column)| Some((role, column?))).collect();
    let missing = [Role::User, Role::Item].into_iter().filter(|role| !found.contains_key(role)).collect_vec();
    require!(
        missing.is_empty(),
        "no column is evidently the {}; name it with {}. Here {}",
        missing.iter().map(|role| role.word()).join(" or the "),
        missing.iter().map(|role| role.flag()).join(" and "),
        choices(table)
    );
    Ok(found)
}
