//! What the fit must know of each column, beside the lists. An item is its primary column.

use super::BlindModel;
use super::list_numbering::ListNumbering;
use crate::stages::prepare::properties::Changes;
use crate::stages::signals::CountedSignal;
use crate::work::dictionary::Dictionary;
use crate::work::pack::{Unpack, bytes, pack};
use anyhow::Result;
use crossrec_dataflow::job::{LoadedOnce, save};
use crossrec_dataflow::runner::Runner;
use crossrec_schemas::model::blend::ListKeys;
use itertools::Itertools;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

pub const NONE: u32 = u32::MAX;

pub struct ItemFacts {
    /// The first column of each indicator, and then the number of their columns.
    pub starts: Vec<u32>,
    /// The first column of each kind of event, indicator or not, and then the number of all columns.
    pub kind_starts: Vec<u32>,
    /// For each column, the item that it stands for, or [`NONE`].
    pub item_of_column: Vec<u32>,
    /// The number of each item's users.
    pub users: Vec<u32>,
    /// The items that may be shown, in the order of the fill. One whose every event is held out is not among them,
    /// since it would be known only because it is the answer.
    pub bestsellers: Vec<u32>,
    /// Each item's place among the bestsellers, or [`NONE`].
    pub fill_places: Vec<u32>,
    /// The logarithms of popularity, trend and repeat rate.
    pub logs: Vec<[f32; 3]>,
    pub numbering: ListNumbering,
    /// For each signal that has numbers of its own, the item of each number.
    pub items_of_signals: Vec<Vec<u32>>,
}

impl ItemFacts {
    pub fn new(changes: &Changes, dictionary: &Dictionary, model: &BlindModel) -> Self {
        let trend = &model.trend;
        let histories = &model.holdout.sampled.histories;
        let item = |id: &str| dictionary.column(0, id).unwrap_or(NONE);
        let logs = |item: usize| {
            [trend.log_popularity(trend.users[item]), trend.of(item).ln(), trend.repeat_rate(item).ln()]
                .map(|log| log as f32)
        };
        let item_ids = || (0..dictionary.columns() as u32).map(|column| model.item_targets.id(dictionary, column));
        let item_of_column = item_ids().map(|id| id.map_or(NONE, item)).collect_vec();
        let table = |CountedSignal { signal, lists, .. }: &CountedSignal| {
            let row_of_column = match &lists.own_numbers {
                Some(ids) => item_ids().map(|id| id.and_then(|id| ids.number(id)).unwrap_or(NONE)).collect(),
                None if signal.keys == ListKeys::Items => item_of_column.clone(),
                None => Vec::new(),
            };
            (signal.name.clone(), lists.blocks.iter().map(|block| block.targets as u32).sum(), row_of_column)
        };
        let own_items =
            |signal: &CountedSignal| signal.lists.own_numbers.iter().flat_map(|ids| ids.iter().map(item)).collect();
        let mut bestsellers = trend.recent_bestsellers();
        let mut fill_places = vec![NONE; trend.users.len()];
        let deleted = changes.set_or_deleted().filter(|(_, is_set)| !is_set);
        let deleted: foldhash::HashSet<u32> = deleted.map(|(id, _)| item(id)).collect();
        bestsellers.retain(|item| !deleted.contains(item));
        bestsellers.iter().zip(0..).for_each(|(&item, place)| fill_places[item as usize] = place);
        Self {
            starts: histories.starts.clone(),
            kind_starts: dictionary.starts().to_vec(),
            numbering: ListNumbering::new(histories.columns(), histories.items(), model.signals.iter().map(table)),
            items_of_signals: model.signals.iter().map(own_items).collect(),
            item_of_column,
            users: trend.users.clone(),
            logs: (0..trend.users.len()).map(logs).collect(),
            bestsellers,
            fill_places,
        }
    }

    pub fn share(self, runner: &Runner) -> Result<SharedFacts> {
        let file =
            if runner.is_on_cluster() { save(&runner.folder("facts")?, "facts", self.pack()?)? } else { String::new() };
        Ok(SharedFacts(file, Arc::new(Arc::new(self).into())))
    }

    fn pack(&self) -> Result<Vec<u8>> {
        let numbering = serde_json::to_vec(&self.numbering)?;
        let numbers =
            [&self.starts, &self.kind_starts, &self.item_of_column, &self.users, &self.bestsellers, &self.fill_places];
        let numbers = numbers.into_iter().chain(&self.numbering.rows_of_columns).chain(&self.items_of_signals);
        Ok(pack(
            &[&numbering, bytes(&self.logs)].into_iter().chain(numbers.map(|numbers| bytes(numbers))).collect_vec(),
        ))
    }

    fn load(location: &str) -> Result<Self> {
        let mut file = Unpack::fetch(location)?;
        let mut facts = Self {
            numbering: serde_json::from_slice(&file.next_bytes()?)?,
            logs: file.next()?,
            starts: file.next()?,
            kind_starts: file.next()?,
            item_of_column: file.next()?,
            users: file.next()?,
            bestsellers: file.next()?,
            fill_places: file.next()?,
            items_of_signals: Vec::new(),
        };
        facts.numbering.rows_of_columns = file.records(Unpack::next)?;
        facts.items_of_signals = facts.numbering.rows_of_columns.split_off(facts.numbering.tables());
        Ok(facts)
    }
}

/// The facts as a task finds them: in this process already, or in a file that an executor loads once.
#[derive(Clone, Serialize, Deserialize)]
pub struct SharedFacts(String, #[serde(skip)] Arc<LoadedOnce<ItemFacts>>);

impl SharedFacts {
    pub fn get(&self) -> Result<Arc<ItemFacts>> {
        self.1.get(|| ItemFacts::load(&self.0))
    }
}
