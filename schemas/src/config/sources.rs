//! Checks the config's sources, as far as that needs no file and no variable.

use super::file::Source;
use anyhow::{Context, Result};
use crossrec_base::error::quoted;
use crossrec_base::time::{DAY, Millis};
use crossrec_base::{limits, refuse, require};
use std::collections::BTreeMap;
use std::time::Duration;

pub const SOURCE_TIMEOUT: Duration = Duration::from_hours(1);

impl Source {
    pub fn look_back(&self) -> Millis {
        self.look_back.as_deref().copied().unwrap_or(7 * DAY)
    }

    pub fn timeout(&self) -> Duration {
        self.timeout.as_deref().map_or(SOURCE_TIMEOUT, |&millis| Duration::from_millis(millis as u64))
    }

    /// The URLs by the names that the SQL knows them by.
    pub fn urls(&self) -> BTreeMap<String, String> {
        self.tables.clone().unwrap_or_else(|| self.url.iter().map(|url| ("source".to_owned(), url.clone())).collect())
    }

    fn check(&self) -> Result<()> {
        require!(
            (1..=100).contains(&self.name.len()) && !self.name.contains(char::is_control),
            "the name must have 1 to 100 bytes, without control characters"
        );
        require!(self.url.is_some() != self.tables.is_some(), "give either url or tables");
        require!(self.sql.is_none() || self.sql_file.is_none(), "give either sql or sqlFile, not both");
        require!(!self.urls().is_empty(), "tables is empty; name some, as in {{\"orders\": \"orders.csv\"}}");
        let has_query = self.sql.is_some() || self.sql_file.is_some();
        require!(has_query || self.urls().len() == 1, "several tables need sql or sqlFile, which joins them");
        Ok(())
    }
}

pub fn check(sources: &[Source]) -> Result<()> {
    require!(sources.len() <= limits::SOURCES, "there are more sources than the limit of {}", limits::SOURCES);
    for (place, source) in sources.iter().enumerate() {
        source.check().with_context(|| format!("source {}", quoted(&source.name)))?;
        if sources[..place].iter().any(|earlier| earlier.name == source.name) {
            refuse!("two sources are named {}; rename one", quoted(&source.name));
        }
    }
    Ok(())
}
