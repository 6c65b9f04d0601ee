//! Finds out which of the rows that were read are new, and which stored rows go. They meet as hashes.
//!
//! A source's rows meet its own stored ones first, by key or by likeness. What is still new then meets all others.

use super::row_hashes::{SyncedId, bars, bars_of_stored, entry, kind, must_stay_out};
use super::snapshot::Snapshot;
use super::spans::TimeSpan;
use crate::groups::{Groups, HashedRow};
use anyhow::Result;
use arrow::array::BooleanBufferBuilder;
use crossrec_dataflow::resources::Resources;
use crossrec_events::{Column, EventRows, Owner, Wanted};
use foldhash::{HashMap, HashSet};
use itertools::{EitherOrBoth, Itertools};
use parking_lot::Mutex;
use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, Ordering};

/// The part of the stored rows. Those that were read follow.
const STORED: usize = 0;
const FILTER_BITS: usize = 1 << 26;

fn bits(count: usize, value: bool) -> BooleanBufferBuilder {
    let mut bits = BooleanBufferBuilder::new(count);
    bits.append_n(count, value);
    bits
}

/// Some entries, with a filter that says quickly of most other groups that none is among them.
struct Entries {
    groups: Groups,
    filter: Vec<u8>,
    count: usize,
}

impl Entries {
    fn new(resources: &Resources) -> Self {
        Self {
            groups: Groups::new(resources.memory / 8, &resources.temp_dir),
            filter: vec![0; FILTER_BITS / 8],
            count: 0,
        }
    }

    fn add(&mut self, entry: HashedRow) -> Result<()> {
        arrow::util::bit_util::set_bit(&mut self.filter, entry.group as usize % FILTER_BITS);
        self.count += 1;
        self.groups.add(entry)
    }
}

fn may_hold(filter: &[u8], group: u64) -> bool {
    arrow::util::bit_util::get_bit(filter, group as usize % FILTER_BITS)
}

/// The hashes of the rows that were read.
pub struct ReadRows {
    entries: Entries,
    /// The number of those that were staged.
    pub rows: usize,
    parts: usize,
    has_keys: bool,
    pub span: TimeSpan,
}

impl ReadRows {
    pub fn new(resources: &Resources) -> Self {
        Self { entries: Entries::new(resources), rows: 0, parts: 0, has_keys: false, span: TimeSpan::default() }
    }

    pub fn add(&mut self, entries: &[HashedRow], staged_rows: usize) -> Result<()> {
        for entry in entries {
            self.has_keys |= entry.group != entry.likeness;
            self.entries.add(entry.at(self.parts + 1, self.rows + entry.row()))?;
        }
        self.rows += staged_rows;
        Ok(())
    }

    pub fn end_part(&mut self, span: TimeSpan) {
        self.parts += 1;
        self.span.join(span);
    }
}

/// Which stored rows a source answers for.
pub struct Ownership {
    pub source_tag: String,
    /// The tags of all sources that the config has. Rows with another tag have lost their source.
    pub source_tags: Vec<String>,
    /// The times of the stored rows that are looked at.
    pub window: TimeSpan,
    /// A row in its file's span goes unless it was read again. A database's rows have the tag 0.
    pub covered: HashMap<u32, TimeSpan>,
}

/// What is to change.
pub struct Comparison {
    /// Whether each staged row is to be stored.
    pub is_new: BooleanBufferBuilder,
    /// Whether each stored row goes, and whether its user's history changes with that.
    pub is_gone: BooleanBufferBuilder,
    pub is_news: BooleanBufferBuilder,
    /// The source's stored rows within the window.
    pub compared: u64,
    /// The stored rows that go with nothing in their place, and a sign of each order among them.
    pub withdrawn: u64,
    pub withdrawn_orders: HashSet<(u16, u8)>,
    /// Those of them that were simply not read again, and the keys that they had.
    pub missing: u64,
    pub missing_keys: HashSet<u64>,
    pub replaced: u64,
    pub taken_over: u64,
    /// The keys that name a row of another user than they did before.
    pub reused_keys: u64,
    /// The rows that were read and are left out since they were erased.
    pub erased: u64,
    pub barred: HashSet<u64>,
    /// The owners of the stored rows for whose sake an import leaves its own out.
    pub relies_on: BTreeSet<Owner>,
    /// The rows that were read have keys.
    has_keys: bool,
}

/// Takes out of both lists the entries that have an equal one in the other, and returns those pairs.
fn pair_off<K: Ord>(
    a: &mut Vec<HashedRow>,
    b: &mut Vec<HashedRow>,
    key: impl Fn(&HashedRow) -> K,
) -> Vec<(HashedRow, HashedRow)> {
    let mut pairs = Vec::new();
    if a.is_empty() || b.is_empty() {
        return pairs;
    }
    a.sort_by_key(&key);
    b.sort_by_key(&key);
    for both in std::mem::take(a).into_iter().merge_join_by(std::mem::take(b), |a, b| key(a).cmp(&key(b))) {
        match both {
            EitherOrBoth::Both(one, other) => pairs.push((one, other)),
            EitherOrBoth::Left(one) => a.push(one),
            EitherOrBoth::Right(other) => b.push(other),
        }
    }
    pairs
}

fn of_kind(entries: &[HashedRow], kind: u8) -> impl Iterator<Item = HashedRow> {
    entries.iter().copied().filter(move |entry| entry.kind == kind)
}

/// The part whose rows count for one key or likeness, and whether that is the last word on the stored ones.
///
/// The newest file decides on a key, and on a row that it leaves out. Otherwise the file with most such rows does, so
/// that exports which overlap count once, and equal lines within one export all count.
fn deciding_part(read: &[HashedRow], is_source: bool) -> (&[HashedRow], bool) {
    let mut deciding = &read[..0];
    let mut is_final = false;
    for part in read.chunk_by(|a, b| a.part() == b.part()) {
        let sold = of_kind(part, kind::SOLD).count();
        let has_key = part[0].group != part[0].likeness;
        let is_left_out = part.iter().any(|entry| [kind::UNDONE, kind::LEFT_OUT].contains(&entry.kind));
        let overrules = has_key || is_left_out || of_kind(part, kind::MENTIONED).count() > sold;
        // Among equals, a source wants the newest properties, and an import keeps the order of its files.
        if overrules || sold + usize::from(is_source) > of_kind(deciding, kind::SOLD).count() {
            deciding = part;
        }
        is_final |= overrules;
    }
    (deciding, is_final)
}

impl Comparison {
    /// An import has no ownership.
    pub fn of(read: ReadRows, snapshot: &Snapshot, ownership: Option<&Ownership>) -> Result<Self> {
        let mut comparison = Self {
            is_new: bits(read.rows, true),
            is_gone: bits(snapshot.stored.rows, false),
            is_news: bits(snapshot.stored.rows, false),
            compared: 0,
            withdrawn: 0,
            withdrawn_orders: HashSet::default(),
            missing: 0,
            missing_keys: HashSet::default(),
            replaced: 0,
            taken_over: 0,
            reused_keys: 0,
            erased: 0,
            barred: HashSet::default(),
            relies_on: BTreeSet::new(),
            has_keys: read.has_keys,
        };
        let mut entries = read.entries;
        let own_rows =
            ownership.map(|ownership| comparison.add_own_rows(&mut entries, snapshot, ownership)).transpose()?;
        if read.has_keys || read.parts > 1 || own_rows > Some(0) {
            let groups = std::mem::replace(&mut entries, Entries::new(snapshot.resources)).groups;
            groups.each(|group| comparison.settle_own(group, ownership.is_some(), &mut entries))?;
        }
        let others =
            if entries.count > 0 { comparison.add_others(&mut entries, &read.span, snapshot, ownership)? } else { 0 };
        if others + own_rows.unwrap_or(0) + comparison.barred.len() > 0 {
            entries.groups.each(|group| {
                comparison.settle_others(group, snapshot, ownership.is_some());
                Ok(())
            })?;
        }
        Ok(comparison)
    }

    /// Adds the entry that `pick` gives for each stored row that stands, and bars the others. Returns the number added.
    fn add_stored(
        &mut self,
        groups: &mut Groups,
        snapshot: &Snapshot,
        (wanted, span): (Wanted, Option<&TimeSpan>),
        pick: impl Fn(&EventRows, usize, usize) -> Option<HashedRow> + Sync,
    ) -> Result<usize> {
        let found = Mutex::new((groups, &mut self.barred, 0));
        let erasures = &snapshot.erasures;
        snapshot.stored.each_batch(wanted, span, |rows, first, count| {
            let picked =
                (0..count).filter_map(|row| Some((row, pick(rows, row, first + row)?.at(STORED, first + row))));
            let (standing, gone): (Vec<_>, Vec<_>) =
                picked.partition(|(row, _)| erasures.row_stands(rows, *row, snapshot.reading));
            let (groups, barred, added) = &mut *found.lock();
            barred.extend(
                gone.into_iter()
                    .filter(|(row, _)| must_stay_out(rows, *row, erasures, snapshot.reading))
                    .flat_map(|(row, _)| bars_of_stored(rows, row)),
            );
            *added += standing.len();
            standing.into_iter().try_for_each(|(_, entry)| groups.add(entry))
        })?;
        Ok(found.into_inner().2)
    }

    /// Adds the source's own rows within the window, and those outside it whose key has come again.
    fn add_own_rows(&mut self, entries: &mut Entries, snapshot: &Snapshot, ownership: &Ownership) -> Result<usize> {
        let Ownership { source_tag, window, covered, .. } = ownership;
        self.barred = snapshot.barred(source_tag)?;
        let compared = AtomicU64::new(0);
        let filter = &entries.filter;
        let after_tag = format!("{source_tag}~");
        let scanned = (Wanted::Between(Column::Id, source_tag, &after_tag), (!self.has_keys).then_some(window));
        let added = self.add_stored(&mut entries.groups, snapshot, scanned, |rows, row, _| {
            let id = SyncedId::of(rows.text(Column::Id, row)).filter(|id| id.source_tag == source_tag)?;
            let time = rows.time(row);
            let is_within = window.holds(time);
            if !is_within && !id.hash.is_some_and(|hash| may_hold(filter, hash)) {
                return None;
            }
            if is_within && snapshot.erasures.row_stands(rows, row, snapshot.reading) {
                compared.fetch_add(1, Ordering::Relaxed);
            }
            let is_covered = covered.get(&id.file_tag.unwrap_or(0)).is_some_and(|span| span.holds(time));
            Some(entry(rows, row, id.key(rows, row), if is_covered { kind::COVERED } else { kind::UNCOVERED }))
        })?;
        self.compared = compared.into_inner();
        Ok(added)
    }

    /// Adds the rows of all others that may be like one of the entries.
    fn add_others(
        &mut self,
        entries: &mut Entries,
        span: &TimeSpan,
        snapshot: &Snapshot,
        ownership: Option<&Ownership>,
    ) -> Result<usize> {
        let filter = &entries.filter;
        let added = self.add_stored(&mut entries.groups, snapshot, (Wanted::All, Some(span)), |rows, row, number| {
            let found = span
                .holds(rows.time(row))
                .then(|| entry(rows, row, None, kind::FOREIGN))
                .filter(|found| may_hold(filter, found.group))?;
            let id = rows.text(Column::Id, row);
            let has_source = match (SyncedId::of(id), ownership) {
                (Some(id), Some(own)) if id.source_tag == own.source_tag => return None,
                (Some(id), Some(own)) => own.source_tags.iter().any(|tag| tag == id.source_tag),
                (id, _) => id.is_some(),
            };
            let is_imported = id.is_some()
                && !has_source
                && *snapshot.stored.owner_of(number) != Owner::Nobody
                && !rows.name(row).starts_with('$');
            Some(if is_imported { HashedRow { kind: kind::IMPORTED, ..found } } else { found })
        });
        // A person who imports an erased row again means it.
        if ownership.is_none() {
            self.barred.clear();
        }
        added
    }

    fn remove(&mut self, stored: &HashedRow, is_news: bool) {
        self.is_gone.set_bit(stored.row(), true);
        self.is_news.set_bit(stored.row(), is_news);
    }

    fn withdraw(&mut self, stored: &HashedRow) {
        self.remove(stored, true);
        self.withdrawn += 1;
        self.withdrawn_orders.insert((stored.user, stored.moment));
    }

    /// Settles one key or likeness among the parts and the source's own rows. What is still open goes into `open`.
    fn settle_own(&mut self, group: &[HashedRow], is_source: bool, open: &mut Entries) -> Result<()> {
        let (stored, read) = group.split_at(group.partition_point(|entry| entry.part() == STORED));
        let has_key = group[0].group != group[0].likeness;
        let content = |entry: &HashedRow| (entry.likeness, entry.details);
        of_kind(read, kind::SOLD).for_each(|entry| self.is_new.set_bit(entry.row(), false));
        // Nearly every row is as it was, and needs none of what follows.
        if let ([stored], [read]) = (stored, read)
            && read.kind == kind::SOLD
            && content(stored) == content(read)
        {
            return Ok(());
        }
        let (deciding, is_final) = deciding_part(read, is_source);
        let mut new = of_kind(deciding, kind::SOLD).collect_vec();
        if has_key {
            // A row with a list of items gives several events under one key.
            new.sort_by_key(content);
            new.dedup_by_key(|entry| content(entry));
            let own_part = deciding.first().map_or(STORED, HashedRow::part);
            let mut others =
                stored.iter().copied().chain(of_kind(read, kind::SOLD)).filter(|other| other.part() != own_part);
            self.reused_keys +=
                u64::from(!new.is_empty() && others.any(|other| new.iter().all(|own| own.user != other.user)));
        } else if !is_source {
            // To an import, a row with other properties is another row.
            let earlier = of_kind(read, kind::SOLD)
                .filter(|other| !is_final && new.iter().all(|own| own.details != other.details));
            new.extend(earlier.collect_vec());
        }
        let mut stored = stored.to_vec();
        pair_off(&mut stored, &mut new, content);
        for (old, changed) in pair_off(&mut stored, &mut new, |_| ()) {
            self.remove(&old, true);
            self.is_new.set_bit(changed.row(), true);
            self.replaced += 1;
        }
        new.iter().for_each(|entry| self.is_new.set_bit(entry.row(), true));
        // A row that is left over may have come again under another key, or with one where it had none.
        let left_over = stored.into_iter().filter_map(|old| match old.kind {
            _ if is_final => Some(HashedRow { kind: kind::OVERRULED, ..old }),
            kind::COVERED => Some(old),
            _ => (has_key != self.has_keys).then_some(HashedRow { kind: kind::IMPORTED, ..old }),
        });
        // From here on only the likeness counts. The key takes its place.
        let mut undecided = new.into_iter().chain(left_over).chain(of_kind(deciding, kind::UNDONE));
        undecided.try_for_each(|entry| open.add(HashedRow { group: entry.likeness, likeness: entry.group, ..entry }))
    }

    /// Settles one likeness between the rows that are still new and the stored rows of others.
    fn settle_others(&mut self, group: &[HashedRow], snapshot: &Snapshot, is_source: bool) {
        let mut new = of_kind(group, kind::SOLD).collect_vec();
        let mut foreign = of_kind(group, kind::FOREIGN).collect_vec();
        let mut imported = of_kind(group, kind::IMPORTED).collect_vec();
        let mut leaving = of_kind(group, kind::COVERED).chain(of_kind(group, kind::OVERRULED)).collect_vec();
        for (old, _) in pair_off(&mut leaving, &mut new, |_| ()) {
            self.remove(&old, true);
            self.replaced += 1;
        }
        for old in leaving {
            self.withdraw(&old);
            if old.kind == kind::COVERED {
                self.missing += 1;
                self.missing_keys.extend((old.likeness != old.group).then_some(old.likeness));
            }
        }
        let mut known = pair_off(&mut foreign, &mut new, |entry| entry.details);
        if is_source {
            known.extend(pair_off(&mut foreign, &mut new, |_| ()));
            for (old, _) in pair_off(&mut imported, &mut new, |_| ()) {
                // Only a sum of ratings changes when an event comes twice.
                self.remove(&old, snapshot.reading.ratings.is_some());
                self.taken_over += 1;
            }
        } else {
            known.extend(pair_off(&mut imported, &mut new, |entry| entry.details));
            // The same event may have come with properties and without.
            for stored in [&mut foreign, &mut imported] {
                if new.iter().all(|entry| entry.details == 0) || stored.iter().all(|entry| entry.details == 0) {
                    known.extend(pair_off(stored, &mut new, |_| ()));
                }
            }
            let owners = known.iter().map(|(stored, _)| snapshot.stored.owner_of(stored.row()));
            self.relies_on.extend(owners.filter(|owner| **owner != Owner::Nobody).cloned());
        }
        for (_, read) in known {
            self.is_new.set_bit(read.row(), false);
        }
        for (old, _) in imported.iter().zip(of_kind(group, kind::UNDONE)) {
            self.withdraw(old);
        }
        for read in new {
            let as_read = HashedRow { group: read.likeness, likeness: read.group, ..read };
            if bars(&as_read)
                .into_iter()
                .chain([as_read.group, read.details.into()])
                .any(|hash| self.barred.contains(&hash))
            {
                self.is_new.set_bit(read.row(), false);
                self.erased += 1;
            }
        }
    }
}
