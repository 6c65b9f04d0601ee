//! The weights from some users' targets to items, in every channel.

use super::BlindModel;
use super::item_facts::ItemFacts;
use super::setting::Setting;
use crate::work::histories::Histories;
use crate::work::lists::ListBlock;
use crate::work::neighbours::Neighbours;
use crate::work::pack::Unpack;
use anyhow::Result;
use crossrec_kernel::blend::{self, Presence};
use crossrec_kernel::sparse::Rows;
use crossrec_schemas::models::blend::{Keys, Signal, channels};
use foldhash::HashSet;
use itertools::Itertools;
use serde::{Deserialize, Serialize};

/// The work files that hold the lists of a [`BlindModel`].
#[derive(Serialize, Deserialize)]
pub struct ListFiles {
    /// Each block of correlators, with the file of its weights.
    correlators: Vec<(ListBlock, String)>,
    keep: Vec<usize>,
    scale: f64,
    signals: Vec<Signal>,
    neighbours: Vec<Neighbours>,
}

pub struct Lists<'a> {
    /// Each channel's lists, and the row of each column if that is not the column itself. `again` has no lists.
    channels: Vec<(Rows, Option<&'a [u32]>)>,
    /// Each decay's indicator and channel.
    decays: Vec<(usize, usize)>,
    item_of_column: &'a [u32],
}

impl ListFiles {
    pub fn of(model: &BlindModel) -> Self {
        Self {
            correlators: model.lists.blocks.iter().cloned().zip(model.weighed.files.clone()).collect(),
            keep: model.lists.method.keep.clone(),
            scale: model.weighed.totals.scale(),
            signals: model.signals.iter().map(|counted| counted.signal.clone()).collect(),
            neighbours: model.signals.iter().map(|counted| Neighbours::clone(&counted.lists)).collect(),
        }
    }

    /// Keeps only the lists of the columns that are used.
    pub fn load<'a>(
        &self,
        is_used: &[bool],
        histories: &Histories,
        setting: &Setting,
        facts: &'a ItemFacts,
    ) -> Result<Lists<'a>> {
        let mut loaded = Vec::from(self.correlators(is_used, histories, facts)?.map(|rows| (rows, None)));
        for ((signal, lists), numbering) in self.signals.iter().zip(&self.neighbours).zip(&facts.numberings) {
            let by_item = (signal.keys == Keys::Items).then_some(&facts.item_of_column[..]);
            let row_of_column = numbering.as_ref().map(|own| &own.of_column[..]).or(by_item);
            let used = is_used.iter().positions(|&is_used| is_used);
            let used: HashSet<usize> =
                used.map(|column| row_of_column.map_or(column, |rows| rows[column] as usize)).collect();
            let mut rows = lists.load(|row| used.contains(&row))?;
            numbering
                .iter()
                .for_each(|own| rows.ids.iter_mut().for_each(|number| *number = own.items[*number as usize]));
            loaded.push((rows, row_of_column));
        }
        let channel = |name: &str| channels(&self.signals).take_while(|channel| channel.0 != name).count();
        let decays = setting.decays.iter().map(|(kind, name)| (*kind, channel(name))).collect();
        Ok(Lists { channels: loaded, decays, item_of_column: &facts.item_of_column })
    }

    /// The channels `together` and `reverse`.
    fn correlators(&self, is_used: &[bool], histories: &Histories, facts: &ItemFacts) -> Result<[Rows; 2]> {
        let (mut by_item, mut own) = (Rows::default(), Rows::default());
        for (block, weights) in &self.correlators {
            let (lists, weights) = (block.load(&histories.starts, &self.keep)?, Unpack::fetch(weights)?.next::<f32>()?);
            for (index, item) in block.items.clone().enumerate() {
                for at in lists.span(index).filter(|&at| weights[at] > 0.0) {
                    let (column, weight) = (lists.correlators[at].column, (f64::from(weights[at]) * self.scale) as f32);
                    if is_used[column as usize] {
                        by_item.push(column, weight);
                    }
                    if is_used[item as usize] && column < histories.items() {
                        own.push(column, weight);
                    }
                }
                by_item.end_row();
                own.end_row();
            }
        }
        let (together, mut reverse) = (std::mem::take(&mut by_item).transposed(is_used.len()), Rows::default());
        for target in 0..own.len() {
            blend::reversed(target as u32, own.cells(target), together.row(target), &facts.users)
                .for_each(|(item, weight)| reverse.push(item, weight));
            reverse.end_row();
        }
        Ok([together, reverse])
    }
}

impl Lists<'_> {
    /// Calls `visit` with each decay that applies to a target of the history, the target's powers, and its list.
    pub fn each(
        &self,
        history: &[Presence<u32>],
        setting: &Setting,
        mut visit: impl FnMut(usize, &[f32], &[u32], &[f32]),
    ) {
        for presence in history {
            let column = presence.target as usize;
            for (decay, &(_, channel)) in self.decays.iter().enumerate().filter(|(_, decay)| decay.0 == presence.kind) {
                let Some((rows, row_of_column)) = self.channels.get(channel) else {
                    visit(decay, setting.used(&presence.every), &[self.item_of_column[column]], &[1.0]);
                    continue;
                };
                let row = row_of_column.map_or(column, |rows| rows[column] as usize);
                if row < rows.len() && presence.newest != [0.0; 4] {
                    visit(decay, setting.used(&presence.newest), rows.row(row), &rows.values[rows.span(row)]);
                }
            }
        }
    }
}
