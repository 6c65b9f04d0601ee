//! What the fit must know of each column, beside the lists. An item is its primary column.

use super::BlindModel;
use crate::stages::prepare::properties::Changes;
use crate::work::dictionary::Dictionary;
use crate::work::pack::{Unpack, bytes, pack};
use anyhow::Result;
use crossrec_dataflow::job::save;
use crossrec_kernel::names::Names;
use crossrec_store::Store;

pub const NONE: u32 = u32::MAX;

pub struct Numbering {
    pub of_column: Vec<u32>,
    pub items: Vec<u32>,
}

pub struct ItemFacts {
    /// For each column, the item with the same id.
    pub item_of_column: Vec<u32>,
    /// Each signal has its own numbering, or `None` if it numbers its targets and items as columns.
    pub numberings: Vec<Option<Numbering>>,
    /// The number of each item's users.
    pub users: Vec<u32>,
    /// The logarithms of popularity, trend and repeat rate.
    pub logs: Vec<[f32; 3]>,
    /// The items that may be shown, in the order of the fill. One whose every event is held out is not among them,
    /// since it would be known only because it is the answer.
    pub bestsellers: Vec<u32>,
}

impl ItemFacts {
    pub fn new(changes: &Changes, dictionary: &Dictionary, model: &BlindModel) -> Self {
        let trend = &model.trend;
        let item = |id: &str| dictionary.column(0, id).unwrap_or(NONE);
        let logs = |item: usize| {
            [trend.log_popularity(trend.users[item]), trend.of(item).ln(), trend.repeat_rate(item).ln()]
                .map(|log| log as f32)
        };
        let numbering = |ids: &Names| Numbering {
            of_column: dictionary.names().map(|id| ids.number(id).unwrap_or(NONE)).collect(),
            items: ids.iter().map(item).collect(),
        };
        let mut bestsellers = trend.recent_bestsellers();
        bestsellers.retain(|&item| !changes.states.get(dictionary.name(item)).is_some_and(|state| state.is_deleted()));
        Self {
            item_of_column: dictionary.names().map(item).collect(),
            numberings: model.signals.iter().map(|signal| signal.lists.own_numbers.as_deref().map(numbering)).collect(),
            users: trend.users.clone(),
            logs: (0..trend.users.len()).map(logs).collect(),
            bestsellers,
        }
    }

    pub fn save(&self, folder: &Store) -> Result<String> {
        let mut arrays =
            vec![bytes(&self.item_of_column), bytes(&self.users), bytes(&self.bestsellers), bytes(&self.logs)];
        for numbering in &self.numberings {
            arrays.extend(numbering.as_ref().map_or([&[][..]; 2], |own| [bytes(&own.of_column), bytes(&own.items)]));
        }
        save(folder, "facts", pack(&arrays))
    }

    pub fn load(location: &str) -> Result<Self> {
        let mut file = Unpack::fetch(location)?;
        let (item_of_column, users, bestsellers, logs) = (file.next()?, file.next()?, file.next()?, file.next()?);
        let mut numberings = Vec::new();
        while !file.is_at_end() {
            numberings.push(
                Some(Numbering { of_column: file.next()?, items: file.next()? })
                    .filter(|own| !own.of_column.is_empty()),
            );
        }
        Ok(Self { item_of_column, numberings, users, bestsellers, logs })
    }
}
