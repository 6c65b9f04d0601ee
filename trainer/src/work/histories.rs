//! The users' histories that downsampling wrote, as the input of the stages that know time.

use super::dictionary::kind_of;
use super::row_tables::{batches, integers, schema_of};
use super::share;
use super::training::Training;
use anyhow::Result;
use arrow::array::{Float64Array, Int64Array};
use arrow::datatypes::{DataType, SchemaRef};
use crossrec_base::time::{Millis, NO_TIME};
use crossrec_dataflow::job::Job;
use crossrec_dataflow::table::{BatchStream, SqlTable, TableSpec};
use crossrec_kernel::sampling::{fraction, hash_id, mix};
use crossrec_schemas::model::ModelFile;
use crossrec_schemas::model::history::{self, HistoryEntry};
use crossrec_store::Store;
use itertools::Itertools;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// What the fit holds out of one user's history.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Cut {
    /// Every event from this time on.
    From(Millis),
    /// The primary events on this item.
    Item(u32),
}

impl Cut {
    pub fn takes(self, entry: &HistoryEntry) -> bool {
        match self {
            Self::From(time) => entry.time >= time,
            Self::Item(item) => entry.column == item,
        }
    }
}

/// This says who may see a history: the whole model, the fit's blind one, or both.
#[derive(Clone, Copy, PartialEq)]
pub enum View {
    Both,
    Whole,
    Blind,
}

/// The held-out users, by their hashes under `seed`.
#[derive(Serialize, Deserialize)]
pub struct Cuts {
    pub seed: u64,
    pub users: foldhash::HashMap<u64, Cut>,
}

impl Cuts {
    /// Returns the user's hash and cut, if the user is held out.
    pub fn of(&self, user: &str) -> Option<(u64, Cut)> {
        let hash = hash_id(user.as_bytes(), self.seed);
        Some((hash, *self.users.get(&hash)?))
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Histories {
    pub location: String,
    pub files: Vec<ModelFile>,
    /// The first column of each indicator, and then the number of their columns.
    pub starts: Vec<u32>,
    /// For SQL, the most items that a target of each indicator keeps in its list.
    keep: Vec<usize>,
    partitions: usize,
    /// Whoever reads these histories does not see what is cut from them.
    cuts: Option<Arc<Cuts>>,
}

impl Histories {
    pub fn new(location: &str, files: Vec<ModelFile>, starts: &[u32]) -> Self {
        let location = location.to_owned();
        let starts = starts.to_vec();
        Self { location, files, starts, keep: Vec::new(), partitions: 1, cuts: None }
    }

    pub fn without(&self, cuts: &Arc<Cuts>) -> Self {
        Self { cuts: Some(cuts.clone()), ..self.clone() }
    }

    /// The table `history` of the signals' SQL. It can be read for as long as the job is held.
    pub fn table(&self, training: &Training) -> Result<(Arc<Job<Self>>, SqlTable)> {
        let keep = training.spec.params.indicators.iter().map(|indicator| indicator.max_correlators).collect();
        let partitions = self.parts(training.runner.resources.partitions);
        let job = training.runner.job("history", Self { keep, partitions, ..self.clone() })?;
        let schema =
            schema_of(&["user_number", "place", "indicator", "target", "time", "keep"], &[("draw", DataType::Float64)]);
        let table = SqlTable::of(&job, partitions, schema);
        Ok((job, table))
    }

    /// The columns below this are items.
    pub fn items(&self) -> u32 {
        self.starts[1]
    }

    pub fn columns(&self) -> u32 {
        self.starts[self.starts.len() - 1]
    }

    /// How many parts to cut the users into, if `wanted` would be best.
    pub fn parts(&self, wanted: usize) -> usize {
        wanted.min(self.files.len())
    }

    /// Calls `visit` with each user of one part. The entries may include kinds that are no indicators.
    pub fn each_user(&self, parts: usize, part: usize, mut visit: impl FnMut(&str, &[HistoryEntry])) -> Result<()> {
        self.each_whole_user(parts, part, |user, entries| match self.after_cut(user, entries) {
            Some(rest) => visit(user, &rest),
            None => visit(user, entries),
        })
    }

    /// Serves the model and the fit in one walk. A held-out user comes twice, whole and without what is cut.
    pub fn each_view(
        &self,
        parts: usize,
        part: usize,
        mut visit: impl FnMut(View, &[HistoryEntry]) -> Result<()>,
    ) -> Result<()> {
        let mut visited = Ok(());
        self.each_whole_user(parts, part, |user, entries| {
            if visited.is_ok() {
                visited = match self.after_cut(user, entries) {
                    Some(rest) => visit(View::Whole, entries).and_then(|()| visit(View::Blind, &rest)),
                    None => visit(View::Both, entries),
                };
            }
        })?;
        visited
    }

    fn after_cut(&self, user: &str, entries: &[HistoryEntry]) -> Option<Vec<HistoryEntry>> {
        let (_, cut) = self.cuts.as_ref()?.of(user)?;
        Some(entries.iter().copied().filter(|entry| !cut.takes(entry)).collect())
    }

    fn each_whole_user(&self, parts: usize, part: usize, mut visit: impl FnMut(&str, &[HistoryEntry])) -> Result<()> {
        let store = Store::open(&self.location)?;
        let files = &self.files[share(self.files.len(), parts, part)];
        files.iter().try_for_each(|file| history::each_user(&store.get(&file.path)?, &mut visit))
    }
}

/// A repeatable number from 0 to 1 for one event of the user with this hash.
pub fn draw(user: u64, entry: &HistoryEntry) -> f64 {
    fraction(mix(mix(user, entry.column.into()), entry.time as u64))
}

/// A user's number and hash, an event's place among that user's, and the event.
type HistoryRow = (i64, u64, i64, HistoryEntry);

impl TableSpec for Histories {
    const NAME: &str = "history";

    fn read(job: Arc<Job<Self>>, partition: usize, schema: SchemaRef) -> Result<BatchStream> {
        let files = share(job.spec.files.len(), job.spec.partitions, partition);
        let read = move |file: usize| {
            let spec = &job.spec;
            let mut rows = Vec::<HistoryRow>::new();
            let mut number = (file as i64) << 32;
            spec.each_user(spec.files.len(), file, |user, entries| {
                number += 1;
                let hash = hash_id(user.as_bytes(), 0);
                let own = entries.iter().filter(|entry| entry.column < spec.columns());
                rows.extend(own.zip(1..).map(|(&entry, place)| (number, hash, place, entry)));
            })?;
            let kind = |row: &HistoryRow| kind_of(&spec.starts, row.3.column);
            batches(&rows, &schema, |rows, name| match name {
                "user_number" => integers(rows, |row| row.0),
                "place" => integers(rows, |row| row.2),
                "indicator" => integers(rows, |row| kind(row) as i64),
                "target" => integers(rows, |row| row.3.column.into()),
                "keep" => integers(rows, |row| spec.keep[kind(row)] as i64),
                "time" => Arc::new(Int64Array::from_iter(
                    rows.iter().map(|row| Some(row.3.time).filter(|&time| time != NO_TIME)),
                )),
                _ => Arc::new(Float64Array::from_iter_values(rows.iter().map(|row| draw(row.1, &row.3)))),
            })
        };
        Ok(Box::new(files.map(read).flatten_ok()))
    }
}
