//! Works out what a source of events changes in the store.

use super::admission::{Admission, Admitted};
use super::change::Change;
use super::comparison::{Comparison, Ownership};
use super::records::SyncState;
use super::row_hashes::SyncedId;
use super::snapshot::Snapshot;
use super::source::{SourceSync, syncs_of, tag_of};
use super::spans::TimeSpan;
use super::stager::{PartRules, Stager};
use crate::cells::names::Role;
use crate::convert::{self, ReadSetting};
use crate::report::{Report, Speech};
use crate::sql::{self, FetchRequest, Fetched, KnownFiles};
use anyhow::Result;
use crossrec_base::error::is_bad_input;
use crossrec_base::require;
use crossrec_base::terminal::count;
use crossrec_base::time::{self, Millis};
use foldhash::{HashMap, HashSet};
use itertools::Itertools;
use std::collections::BTreeMap;
use std::sync::Arc;

pub struct EventSync<'a> {
    sync: &'a SourceSync<'a>,
    snapshot: &'a Snapshot<'a>,
    /// The tags of all the config's sources.
    source_tags: &'a [String],
    earlier: SyncState,
    is_first: bool,
    is_redefined: bool,
    since: Option<Millis>,
    /// The start of `eventWindow`.
    oldest: Option<Millis>,
}

/// One reading of the source, compared with the store.
struct Pass {
    change: Change,
    comparison: Comparison,
    fetched: Fetched,
    admitted: Admitted,
    /// The number of bad rows under each file's tag.
    bad_rows: BTreeMap<u32, u64>,
    time_column: Option<String>,
}

impl<'a> EventSync<'a> {
    pub fn new(sync: &'a SourceSync, snapshot: &'a Snapshot, source_tags: &'a [String], now: Millis) -> Result<Self> {
        let earlier = sync.earlier(snapshot)?;
        let is_first = earlier.is_none();
        let mut earlier = earlier.unwrap_or_default();
        let is_redefined = !is_first && earlier.definition != sync.definition()?;
        // The later syncs have left out what an undone one had brought.
        let is_full = sync.flags.full || earlier.syncs > syncs_of(sync.source, &snapshot.imports).len();
        if is_redefined || is_full {
            earlier.time_column = None;
            earlier.files.marks.clear();
        }
        let since = if is_full { None } else { earlier.newest.map(|newest| newest - sync.source.look_back()) };
        let oldest = snapshot.reading.window.map(|length| now - length);
        Ok(Self { sync, snapshot, source_tags, earlier, is_first, is_redefined, since, oldest })
    }

    /// With `missing_keys`, it looks further than usual: at all files, and at a database's old rows that have those keys.
    fn read(&self, missing_keys: Option<HashSet<u64>>) -> Result<Pass> {
        let Self { sync, snapshot, earlier, .. } = self;
        let change = sync.next_change(snapshot)?;
        let is_news = self.is_first || self.is_redefined || sync.flags.dry_run;
        let speech = if missing_keys.is_some() {
            Speech::Nothing
        } else if is_news {
            Speech::Everything
        } else {
            Speech::Warnings
        };
        let mut report = Report::new(speech, change.bad_rows.clone());
        let mut request = FetchRequest {
            known_files: (!self.is_first).then(|| earlier.files.clone()),
            ..sync.request(snapshot.resources)
        };
        if missing_keys.is_none() {
            request.since = self.since;
            request.time_column = earlier.time_column.as_deref();
        } else if let Some(KnownFiles { marks, .. }) = &mut request.known_files {
            marks.clear();
        }
        let mut fetched = sql::fetch(&request, &report.bad_rows)?;
        let admission = Admission {
            since: if fetched.is_whole { self.since } else { None },
            missing_keys: Arc::new(missing_keys.unwrap_or_default()),
            oldest: self.oldest,
            runs_ahead: earlier.runs_ahead,
            erasures: snapshot.erasures.clone(),
            reading: snapshot.reading.clone(),
        };
        let id = change.record.id().to_owned();
        let mut stager = Stager::new(change, snapshot.resources);
        let mut admitted = Admitted::default();
        let mut covered = HashMap::<u32, TimeSpan>::default();
        let mut bad_rows = BTreeMap::new();
        let mut counted = 0;
        let read = std::mem::take(&mut fetched.parts).into_iter().try_for_each(|part| {
            let compares = snapshot.stored.rows > 0 || !part.is_alone;
            let setting = ReadSetting {
                takes_keys: true,
                selected: sync.sql.as_deref().map(sql::selected_names).unwrap_or_default(),
                gives_left_out: compares,
                room: snapshot.resources.memory,
                ..ReadSetting::new(&sync.settings.read, Some(snapshot.reading))
            };
            let rules = |only_mentions: bool| {
                let id_prefix = SyncedId::prefix(&id, part.tag);
                Arc::new(PartRules {
                    id_prefix,
                    admission: Some(admission.clone()),
                    compares,
                    compares_all: true,
                    only_mentions,
                })
            };
            let own = rules(false);
            convert::events(&part.rows, &setting, &mut report, |events| stager.add(events, &own))?;
            if let (Some(unfiltered), true) = (&part.unfiltered, compares) {
                let mentions = rules(true);
                let setting = ReadSetting { tolerates_statuses: true, ..setting };
                match convert::events(unfiltered, &setting, &mut Report::default(), |events| {
                    stager.add(events, &mentions)
                }) {
                    // The conditions may be there to keep the query from rows that it cannot read.
                    Err(error) if is_bad_input(&error) => {}
                    outcome => outcome?,
                }
            }
            let of_part = stager.end_part()?;
            covered.entry(part.tag).or_default().join(of_part.span);
            admitted.add(of_part);
            *bad_rows.entry(part.tag).or_default() += report.bad_rows.count() - counted;
            counted = report.bad_rows.count();
            anyhow::Ok(())
        });
        fetched.unless_changed(read)?;
        let (change, read) = stager.finish()?;
        let from = |start: Option<Millis>| TimeSpan {
            times: Some((start.max(self.oldest).unwrap_or(Millis::MIN), Millis::MAX)),
            has_timeless: true,
        };
        let mut window = from(self.since);
        if fetched.is_whole {
            // At the window's very start, `>` and `>=` disagree.
            covered = [(0, from(self.since.map(|since| since + 1)))].into_iter().collect();
        } else {
            window = if covered.is_empty() { TimeSpan::default() } else { window };
            window.join(read.span);
        }
        let ownership =
            Ownership { source_tag: tag_of(sync.source), source_tags: self.source_tags.to_vec(), window, covered };
        let comparison = Comparison::of(read, snapshot, Some(&ownership))?;
        // Where the time of day has a column of its own, the other one does not tell when a row happened.
        let roles = report.roles.filter(|roles| roles.first(Role::Clock).is_none());
        let time_column = roles.and_then(|roles| roles.first(Role::Time).map(str::to_owned));
        Ok(Pass { change, comparison, fetched, admitted, bad_rows, time_column })
    }

    pub fn stage(self) -> Result<Change> {
        let mut pass = self.read(None)?;
        // A row that is missing may only have moved to where the sync has not looked.
        let may_be_older = pass.fetched.is_whole && self.since.is_some() && !pass.comparison.missing_keys.is_empty();
        let bad_rows = pass.change.bad_rows.clone();
        let bad_by_file = pass.bad_rows.clone();
        if may_be_older || (pass.fetched.has_unread_files && pass.comparison.missing > 0) {
            pass = self.read(Some(pass.comparison.missing_keys))?;
            pass.change.bad_rows = bad_rows;
        }
        let Pass { mut change, mut comparison, fetched, admitted, time_column, .. } = pass;
        let Self { sync, snapshot, earlier, .. } = &self;
        let rows = change.events();
        require!(
            rows + admitted.of_erased_users > 0 || !self.is_first || change.bad_rows.count() == 0,
            "{}",
            change.why_nothing("events")
        );
        let from_when = self.since.map(|since| format!(" since {}", time::format(since))).unwrap_or_default();
        let within = if fetched.is_whole { from_when.as_str() } else { "" };
        let guards = sync.guards();
        guards.check_withdrawals(&comparison, within)?;
        if !fetched.is_whole {
            guards.check_keys(comparison.reused_keys, rows)?;
        }
        let bars = admitted.bars.into_iter().filter(|bar| !comparison.barred.contains(bar)).unique().collect_vec();
        change.follow(&mut comparison, &bars, snapshot)?;
        let more_bad = |(tag, rows): (&u32, &u64)| rows.saturating_sub(earlier.bad_rows.get(tag).copied().unwrap_or(0));
        let new_bad = bad_by_file.iter().map(more_bad).sum::<u64>();
        guards.check_bad_rows(new_bad, change.events(), earlier.share_of_bad_rows, &change.bad_rows)?;
        let mut known_bad = earlier.bad_rows.clone();
        known_bad.extend(bad_by_file);
        known_bad.retain(|_, rows| *rows > 0);
        let share = change.bad_rows.count() as f64 / (change.bad_rows.count() + rows).max(1) as f64;
        change.record.sync = Some(SyncState {
            newest: admitted.newest.max(earlier.newest),
            time_column: time_column.or(earlier.time_column.clone()),
            definition: sync.definition()?,
            files: fetched.files,
            syncs: syncs_of(sync.source, &snapshot.imports).len() + 1,
            runs_ahead: admitted.runs_ahead || earlier.runs_ahead,
            bad_rows: known_bad,
            share_of_bad_rows: if sync.flags.force { share } else { earlier.share_of_bad_rows },
        });
        let [add, withdraw, take] = if sync.flags.dry_run {
            ["would add", "would withdraw", "would take"]
        } else {
            ["added", "withdrew", "took"]
        };
        let added = count(change.events() - comparison.taken_over);
        let kinds = if change.events() > 0 && comparison.taken_over == 0 {
            format!(" ({})", change.kinds())
        } else {
            String::new()
        };
        let withdrawn = count(comparison.withdrawn + comparison.replaced);
        // A file may change rows from before lookBack.
        let is_recent = change.span.times.is_none_or(|(first, _)| Some(first) >= self.since);
        let from_when = if is_recent { from_when.as_str() } else { within };
        change.lines.push(format!("{add} {added} events{kinds} and {withdraw} {withdrawn}{from_when}"));
        if comparison.taken_over > 0 {
            change.lines.push(format!(
                "{take} over {} events that an import or a former source had brought",
                count(comparison.taken_over)
            ));
        }
        if admitted.of_erased_users > 0 {
            change.lines.push(format!("left out {} rows of erased users", count(admitted.of_erased_users)));
        }
        if comparison.erased > 0 {
            change.lines.push(format!("left out {} rows that were erased or deleted", count(comparison.erased)));
        }
        if self.is_redefined && !within.is_empty() {
            change.lines.push(
                "the source has changed; `trainer sync --full` applies that to the rows before lookBack too".into(),
            );
        }
        Ok(change)
    }
}
