//! Notices rows that an earlier export has brought already.

use super::stored_rows::TimeSpan;
use anyhow::Result;
use crossrec_base::error::quoted;
use crossrec_base::terminal::count;
use crossrec_base::time::{self, Millis};
use crossrec_events::{Column, EventRows, Listing, Wanted, despite_compaction, open_each};
use crossrec_import::{content_hash, shell_word};
use crossrec_store::Store;
use foldhash::HashSet;

const MOST_HASHES: usize = 1 << 20;

/// The new events' hashes, or a sample of them.
#[derive(Default)]
pub struct NewHashes {
    hashes: Vec<u64>,
    /// The sample holds the hashes with this many leading zeros.
    halvings: u32,
    span: TimeSpan,
}

impl NewHashes {
    pub fn add(&mut self, contents: &[(u64, Millis)]) {
        for &(hash, time) in contents {
            self.span.add(Some(time));
            if hash.leading_zeros() >= self.halvings {
                self.hashes.push(hash);
            }
        }
        while self.hashes.len() > MOST_HASHES {
            self.halvings += 1;
            self.hashes.retain(|hash| hash.leading_zeros() >= self.halvings);
        }
    }

    /// Returns a warning if the store has some of the new events. `import` is the id by which they can be undone.
    pub fn with_store(&self, store: &Store, time_column: Option<&str>, import: &str) -> Result<Option<String>> {
        if self.span.times.is_none() {
            return Ok(None);
        }
        let (rows, newest) = despite_compaction(|| self.find(store))?;
        let Some((time, example)) = newest else { return Ok(None) };
        let later = shell_word(&format!("{} > {}", time_column.unwrap_or("eventTime"), time::format(time)));
        Ok(Some(format!(
            "{}{} rows equal events that the store has already, such as {example}, and count twice. \
             Run `trainer import --undo {import}`, and then the same import with --only-new. To leave out late rows as well, \
             import again with --where {later}",
            if self.halvings > 0 { "about " } else { "" },
            count(rows << self.halvings)
        )))
    }

    /// The number of equal events in the sample, and the newest.
    fn find(&self, store: &Store) -> Result<(u64, Option<(Millis, String)>)> {
        let mut unmatched = self.hashes.iter().copied().collect::<HashSet<u64>>();
        let mut newest = None::<(Millis, String)>;
        let before = unmatched.len();
        let files = Listing::read(store)?.files;
        // What is unreadable in the store is for training to report.
        for file in open_each(store, &files).filter_map(|(_, file)| file.ok()) {
            let groups =
                file.row_groups(Wanted::All).into_iter().filter(|&group| self.span.may_meet(&file, group)).collect();
            for batch in file
                .read(&[Column::Event, Column::EntityId, Column::TargetId, Column::Time], groups)
                .map_while(Result::ok)
            {
                let rows = EventRows::new(&batch);
                for (row, time) in (0..batch.num_rows()).filter_map(|row| Some((row, rows.time(row)?))) {
                    let [user, target] =
                        [Column::EntityId, Column::TargetId].map(|column| rows.text(column, row).unwrap_or_default());
                    if unmatched.remove(&content_hash(rows.name(row), user, target, time))
                        && newest.as_ref().is_none_or(|newest| newest.0 < time)
                    {
                        newest =
                            Some((time, format!("{} of {} at {}", quoted(target), quoted(user), time::format(time))));
                    }
                }
            }
        }
        Ok(((before - unmatched.len()) as u64, newest))
    }
}
