//! Stops a change that is more likely the sign of a broken export than of a day's business.

use super::comparison::Comparison;
use crate::bad_rows::BadRows;
use anyhow::Result;
use crossrec_base::error::quoted;
use crossrec_base::require;
use crossrec_base::terminal::count;

/// So few orders, items or bad rows never stop a night.
const HANDFUL: u64 = 5;
const SMALL_SHARE: f64 = 0.05;

pub struct Guards {
    pub is_forced: bool,
    /// Completes "or".
    pub way_to_force: String,
}

fn is_many(some: u64, all: u64) -> bool {
    some > HANDFUL && 10 * some > all
}

impl Guards {
    /// `within` says which of the source's events were compared.
    pub fn check_withdrawals(&self, comparison: &Comparison, within: &str) -> Result<()> {
        let Comparison { withdrawn, compared, .. } = *comparison;
        require!(
            self.is_forced
                || comparison.withdrawn_orders.len() as u64 <= HANDFUL
                || !is_many(withdrawn, compared + comparison.taken_over),
            "the sync would withdraw {} of the {} events{within}. Nothing was stored; check the source and its query, or {}",
            count(withdrawn),
            count((compared + comparison.taken_over).max(withdrawn)),
            self.way_to_force
        );
        Ok(())
    }

    pub fn check_keys(&self, reused: u64, rows: u64) -> Result<()> {
        require!(
            self.is_forced || !is_many(reused, rows),
            "{} keys have come again with another user, and would replace the earlier rows. Nothing was stored; make each key \
             name one row in all files, or give each shop a source of its own, or {}",
            count(reused),
            self.way_to_force
        );
        Ok(())
    }

    /// `bad` and `good` count the rows that are new. A source whose rows have always been bad in a larger share may
    /// go on so.
    pub fn check_bad_rows(&self, bad: u64, good: u64, usual_share: f64, bad_rows: &BadRows) -> Result<()> {
        let allowed = SMALL_SHARE.max((2.0 * usual_share).min((1.0 + usual_share) / 2.0));
        require!(
            self.is_forced || bad <= HANDFUL || bad as f64 <= allowed * (bad + good) as f64,
            "{} of the {} new rows are bad, which is more than skipBadRows lets pass; the first: {}. Nothing was stored; mend \
             the rows, leave them out with a condition, or {}",
            count(bad),
            count(bad + good),
            bad_rows.first().unwrap_or_default(),
            self.way_to_force
        );
        Ok(())
    }

    /// Each pair is the items that would go and all that there are. A history has many items that were bought and are
    /// no longer sold, so of those only a majority is suspect.
    pub fn check_deletions(&self, described: (u64, u64), all: (u64, u64), example: &str) -> Result<()> {
        require!(
            self.is_forced || (!is_many(described.0, described.1) && 2 * all.0 <= all.1),
            "the catalogue would delete {} of the {} items, such as {}. Nothing was imported; check that the table is whole and \
             --item is right, or {}",
            count(all.0),
            count(all.1),
            quoted(example),
            self.way_to_force
        );
        Ok(())
    }
}
