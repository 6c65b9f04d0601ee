//! A held-out user: what the model may know of them, and what it should find.

use crate::work::dictionary::kind_of;
use crate::work::histories::{Cut, Cuts, Histories};
use crate::work::pack::{Unpack, bytes, pack};
use anyhow::Result;
use crossrec_base::time::Millis;
use crossrec_base::time::NO_TIME;
use crossrec_dataflow::functions::Task;
use crossrec_dataflow::job::{Job, save};
use crossrec_kernel::blend::number_steps;
use crossrec_kernel::orders::LONGEST_GAP;
use crossrec_schemas::model::history::HistoryEntry;
use itertools::Itertools;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

pub struct HeldOutUser {
    pub hash: u64,
    /// The columns of the events that stay, newest first, each with the steps that it lies back.
    pub known: Vec<[u32; 2]>,
    /// The columns of the held-out events, and their times.
    pub taken: Vec<u32>,
    pub times: Vec<Millis>,
    /// Where each line has its own time, the cut may split an order. This is the last item before the cut.
    pub earlier_in_order: Option<u32>,
}

impl HeldOutUser {
    fn new((hash, cut): (u64, Cut), entries: &[HistoryEntry], histories: &Histories) -> Self {
        let (taken, kept): (Vec<&HistoryEntry>, Vec<_>) = entries.iter().partition(|entry| cut.takes(entry));
        // A kind that is no indicator may hide items, but it makes no step.
        let (indicators, others): (Vec<&HistoryEntry>, Vec<_>) =
            kept.iter().partition(|entry| entry.column < histories.columns());
        let steps = number_steps(indicators.iter().map(|entry| (entry.column, entry.time)), 0);
        let earlier = kept.iter().find(|entry| entry.column < histories.items());
        let is_same_order =
            |entry: &&&HistoryEntry| matches!(cut, Cut::From(time) if entry.time >= time.saturating_sub(LONGEST_GAP));
        Self {
            hash,
            known: steps.map(Into::into).chain(others.iter().map(|entry| [entry.column, 0])).collect(),
            taken: taken.iter().map(|entry| entry.column).collect(),
            times: taken.iter().map(|entry| entry.time).collect(),
            earlier_in_order: earlier.filter(is_same_order).map(|entry| entry.column),
        }
    }

    /// The known events of the indicators that start at these columns, as [`crossrec_kernel::blend::history_targets`] takes them.
    pub fn events(&self, starts: &[u32]) -> impl Iterator<Item = ((usize, u32), u32)> {
        let of_indicators = self.known.iter().filter(|event| event[0] < starts[starts.len() - 1]);
        of_indicators.map(|&[column, step]| ((kind_of(starts, column), column), step))
    }

    /// The held-out primary events, as items with their times. The columns below `items` are items.
    pub fn taken_items(&self, items: u32) -> impl Iterator<Item = (u32, Millis)> {
        self.taken.iter().copied().zip(self.times.iter().copied()).filter(move |&(column, _)| column < items)
    }

    /// The order that the held-out step belongs to. Without times there is none.
    pub fn taken_order(&self, items: u32) -> Vec<u32> {
        let timed = self.taken_items(items).filter(|(_, time)| *time != NO_TIME);
        timed.map(|(item, _)| item).chain(self.earlier_in_order).unique().collect()
    }

    /// The columns that only the held-out events give this user.
    pub fn lost_columns(&self) -> Vec<u32> {
        let known: foldhash::HashSet<u32> = self.known.iter().map(|event| event[0]).collect();
        self.taken.iter().copied().filter(|column| !known.contains(column)).sorted_unstable().dedup().collect()
    }

    pub fn pack(&self) -> Vec<u8> {
        let earlier = self.earlier_in_order.as_slice();
        pack(&[bytes(&[self.hash]), bytes(&self.known), bytes(&self.taken), bytes(&self.times), bytes(earlier)])
    }

    pub fn load_all(location: &str) -> Result<Vec<Self>> {
        Unpack::fetch(location)?.records(|file| {
            Ok(Self {
                hash: file.next()?.pop().unwrap_or_default(),
                known: file.next()?,
                taken: file.next()?,
                times: file.next()?,
                earlier_in_order: file.next()?.pop(),
            })
        })
    }
}

/// This copies the held-out users from the histories.
#[derive(Serialize, Deserialize)]
pub struct CopyUsers {
    pub histories: Histories,
    pub parts: usize,
    pub cuts: Arc<Cuts>,
}

impl Task for CopyUsers {
    const NAME: &str = "copy_held_out_users";
    /// A file of users.
    type Receipt = String;

    fn run(job: &Job<Self>, part: usize) -> Result<String> {
        let Self { histories, parts, cuts } = &job.spec;
        let mut content = Vec::new();
        histories.each_user(*parts, part, |user, entries| {
            content.extend(cuts.of(user).into_iter().flat_map(|cut| HeldOutUser::new(cut, entries, histories).pack()));
        })?;
        save(&job.folder, &format!("users-{part}"), content)
    }
}
