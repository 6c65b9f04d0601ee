//! One query, with all that it is answered from.

use crate::{Action, Ranker};
use crossrec_base::time::Millis;
use crossrec_schemas::configuration::QueryDefaults;
use crossrec_schemas::queries::{Query, Repeats};
use std::ops::Range;

pub struct Request<'a> {
    pub query: &'a Query,
    /// These fill in what the query leaves out.
    pub defaults: &'a QueryDefaults,
    /// The whole history of the query's user, in any order and with any repeats.
    pub history: Vec<Action<'a>>,
    pub now: Millis,
    pub warnings: Vec<String>,
}

impl<'a> Request<'a> {
    pub fn new(ranker: &'a Ranker, query: &'a Query, history: Vec<Action<'a>>, now: Millis) -> Self {
        Self { query, defaults: &ranker.config.defaults, history, now, warnings: Vec::new() }
    }

    pub(crate) fn has_history(&self) -> bool {
        self.query.user.is_some() || self.query.history.is_some()
    }

    /// The config's default is meant for users' lists, and would leave a query without a user empty.
    pub(crate) fn repeats(&self) -> Option<Repeats> {
        self.query.repeats.or(self.defaults.repeats.filter(|_| self.has_history()))
    }

    /// The places that are asked for, counted from 0.
    pub(crate) fn page(&self) -> Range<usize> {
        let from = self.query.from.as_deref().copied().unwrap_or(0);
        from..from.saturating_add(self.query.num.as_deref().copied().unwrap_or(self.defaults.num))
    }
}
