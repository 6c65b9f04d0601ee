//! One query, with all that it is answered from.

use crate::Action;
use crossrec_base::time::Millis;
use crossrec_events::Reading;
use crossrec_schemas::config::Config;
use crossrec_schemas::config::QueryDefaults;
use crossrec_schemas::query::{Query, Repeats};
use std::ops::Range;

pub struct Request<'a> {
    pub query: &'a Query,
    /// These fill in what the query leaves out.
    pub defaults: &'a QueryDefaults,
    /// This says which kind of event each name stands for.
    reading: &'a Reading,
    /// The whole history of the query's user, in any order and with any repeats.
    pub history: Vec<Action<'a>>,
    pub now: Millis,
    pub warnings: Vec<String>,
}

impl<'a> Request<'a> {
    pub fn new(config: &'a Config, query: &'a Query, history: Vec<Action<'a>>, now: Millis) -> Self {
        Self { query, defaults: &config.defaults, reading: &config.params.reading, history, now, warnings: Vec::new() }
    }

    pub(crate) fn has_history(&self) -> bool {
        self.query.user.is_some() || self.query.history.is_some()
    }

    pub(crate) fn explains(&self) -> bool {
        self.query.explain == Some(true)
    }

    pub(crate) fn user_bias(&self) -> f64 {
        self.query.user_bias.unwrap_or(self.defaults.user_bias)
    }

    /// Whether the query's `item` may be among its own results.
    pub(crate) fn returns_self(&self) -> bool {
        self.query.return_self.unwrap_or(self.defaults.return_self)
    }

    /// The query's `text`, unless that is blank.
    pub(crate) fn text(&self) -> Option<&'a str> {
        self.query.text.as_deref().filter(|text| !text.trim().is_empty())
    }

    /// The targets of some kinds of event, in the user's stored history and in the query's own.
    pub(crate) fn targets(&self, is_meant: impl Fn(usize) -> bool + Copy) -> impl Iterator<Item = &str> {
        let stored = self.history.iter().filter(move |action| is_meant(action.kind));
        let given = self.query.history.iter().flatten();
        let given = given.filter(move |(name, _)| self.reading.kind_of(name).is_some_and(is_meant));
        let given = given.flat_map(|(_, ids)| ids).map(|id| id.as_str());
        stored.map(|action| action.target.as_ref()).chain(given)
    }

    /// The items that the user has had a primary event on.
    pub(crate) fn own_items(&self) -> impl Iterator<Item = &str> {
        self.targets(|kind| kind == 0)
    }

    /// The config's default is meant for users' lists, and would leave a query without a user empty.
    pub(crate) fn repeats(&self) -> Option<Repeats> {
        if self.has_history() { self.query.repeats.or(self.defaults.repeats) } else { self.query.repeats }
    }

    /// The places that are asked for, counted from 0.
    pub(crate) fn page(&self) -> Range<usize> {
        let from = self.query.from.as_deref().copied().unwrap_or(0);
        from..from.saturating_add(self.query.num.as_deref().copied().unwrap_or(self.defaults.num))
    }
}
