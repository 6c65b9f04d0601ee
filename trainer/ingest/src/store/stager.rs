//! Gives the events that were read their ids, writes them to temporary files, and notes a hash of each.

use super::admission::{Admission, Admitted};
use super::change::Change;
use super::comparison::ReadRows;
use super::row_hashes::{entry, key_hash, kind};
use crate::convert::EventBatch;
use crate::groups::HashedRow;
use crate::parallel::JobQueue;
use anyhow::Result;
use arrow::array::{RecordBatch, StringViewBuilder};
use arrow::compute::concat_batches;
use crossrec_dataflow::resources::Resources;
use crossrec_events::{Column, EncodedGroup, EventRows, Staging};
use std::fmt::Write;
use std::sync::Arc;

/// Fewer rows are gathered with others, rather than being a row group of their own.
const LEAST_GROUP_ROWS: usize = 10_000;
const GATHERED_BYTES: usize = 8 << 20;

/// How the events of one file or result are staged.
pub struct PartRules {
    /// It starts the ids that are made up.
    pub id_prefix: String,
    /// With one, the rows are a source's: all get ids of ours, and their own ones are keys.
    pub admission: Option<Admission>,
    /// The store or another part may hold equal rows.
    pub compares: bool,
    /// An import's rows that bring an id, and its `$` events, are compared too.
    pub compares_all: bool,
    /// The rows only show what a file holds, and none is stored.
    pub only_mentions: bool,
}

struct Prepared {
    batch: RecordBatch,
    encoded: Option<EncodedGroup>,
    /// Their rows count from the batch's first.
    entries: Vec<HashedRow>,
    admitted: Admitted,
}

impl PartRules {
    fn add_entries(&self, batch: &RecordBatch, kind: u8, prepared: &mut Prepared) {
        let rows = EventRows::new(batch);
        for row in 0..batch.num_rows() {
            let id = rows.text(Column::Id, row);
            let key = self.admission.as_ref().and(id).map(key_hash);
            // The store tells by itself which events with an id are the same, and a `$` event may be meant again.
            let is_compared =
                self.admission.is_some() || self.compares_all || (id.is_none() && !rows.name(row).starts_with('$'));
            if key.is_some() || (self.compares && is_compared) {
                prepared.entries.push(entry(&rows, row, key, kind).at(0, row));
                prepared.admitted.span.add(rows.time(row));
            }
        }
    }

    fn with_ids(&self, batch: &RecordBatch, first_number: usize) -> Result<RecordBatch> {
        let rows = EventRows::new(batch);
        let mut ids = StringViewBuilder::with_capacity(batch.num_rows());
        let mut id = format!("{}-", self.id_prefix);
        let prefix_length = id.len();
        for row in 0..batch.num_rows() {
            let own = rows.text(Column::Id, row);
            if own.is_some() && self.admission.is_none() {
                ids.append_option(own);
                continue;
            }
            id.truncate(prefix_length);
            id.push_str(itoa::Buffer::new().format(first_number + row));
            if let Some(key) = own {
                write!(id, "-{:016x}", key_hash(key))?;
            }
            ids.append_value(&id);
        }
        Column::Id.replaced_in(batch, Arc::new(ids.finish()))
    }

    fn prepare(&self, events: EventBatch, first_number: usize) -> Result<Prepared> {
        let mut prepared = Prepared {
            batch: events.batch.slice(0, 0),
            encoded: None,
            entries: Vec::new(),
            admitted: Admitted::default(),
        };
        let own_kind = if self.only_mentions { kind::MENTIONED } else { kind::SOLD };
        for (mut batch, kind) in
            [(events.batch, own_kind), (events.undone, kind::UNDONE), (events.left_out, kind::LEFT_OUT)]
        {
            if let Some(admission) = &self.admission {
                let admitted;
                (batch, admitted) = admission.admit(&batch)?;
                prepared.admitted.add(if kind == kind::SOLD {
                    admitted
                } else {
                    Admitted { span: admitted.span, ..Admitted::default() }
                });
            }
            self.add_entries(&batch, kind, &mut prepared);
            if kind == kind::SOLD {
                prepared.batch = self.with_ids(&batch, first_number)?;
            }
        }
        prepared.encoded =
            (prepared.batch.num_rows() >= LEAST_GROUP_ROWS).then(|| EncodedGroup::of(&prepared.batch)).transpose()?;
        Ok(prepared)
    }
}

pub struct Stager {
    staging: Staging,
    queue: JobQueue<Prepared>,
    /// The batches that are too small for a row group, and are not written yet.
    gathered: Vec<RecordBatch>,
    gathered_bytes: usize,
    numbered: usize,
    of_part: Admitted,
    read: ReadRows,
    change: Change,
}

impl Stager {
    pub fn new(change: Change, resources: &Resources) -> Self {
        let staging = Staging::new(&resources.temp_dir);
        Self {
            staging,
            queue: JobQueue::new(),
            gathered: Vec::new(),
            gathered_bytes: 0,
            numbered: 0,
            of_part: Admitted::default(),
            read: ReadRows::new(resources),
            change,
        }
    }

    pub fn add(&mut self, events: EventBatch, rules: &Arc<PartRules>) -> Result<()> {
        let rules = rules.clone();
        let first_number = self.numbered + 1;
        self.numbered += events.batch.num_rows();
        self.queue.start(move || rules.prepare(events, first_number));
        while self.queue.is_full() {
            self.write_one()?;
        }
        Ok(())
    }

    /// Returns false if nothing was under way.
    fn write_one(&mut self) -> Result<bool> {
        let Some(prepared) = self.queue.finish_one().transpose()? else { return Ok(false) };
        self.read.add(&prepared.entries, prepared.batch.num_rows())?;
        self.of_part.add(prepared.admitted);
        self.change.count(&prepared.batch)?;
        if let Some(group) = prepared.encoded {
            self.write_gathered()?;
            self.staging.add_encoded(group)?;
        } else if prepared.batch.num_rows() > 0 {
            self.gathered_bytes += prepared.batch.get_array_memory_size();
            self.gathered.push(prepared.batch);
        }
        if self.gathered_bytes > GATHERED_BYTES {
            self.write_gathered()?;
        }
        Ok(true)
    }

    fn write_gathered(&mut self) -> Result<()> {
        let batches = std::mem::take(&mut self.gathered);
        let Some(first) = batches.first() else { return Ok(()) };
        self.gathered_bytes = 0;
        self.staging.add_encoded(EncodedGroup::of(&concat_batches(first.schema_ref(), &batches)?)?)
    }

    /// Returns what the rows since the last call have shown.
    pub fn end_part(&mut self) -> Result<Admitted> {
        while self.write_one()? {}
        self.read.end_part(self.of_part.span);
        Ok(std::mem::take(&mut self.of_part))
    }

    pub fn finish(mut self) -> Result<(Change, ReadRows)> {
        self.write_gathered()?;
        Ok((Change { files: self.staging.finish()?, ..self.change }, self.read))
    }
}
