//! What the fit must know of each column, beside the lists. An item is its primary column.

use super::Judged;
use crate::stages::properties::Changes;
use crate::work::dictionary::Dictionary;
use crate::work::pack::{Unpack, bytes, pack};
use anyhow::Result;
use crossrec_dataflow::job::save;
use crossrec_schemas::store::Store;

pub const NONE: u32 = u32::MAX;

pub struct Links {
    /// By column: the item with the same id, and its place among the items with tags.
    pub item_of_column: Vec<u32>,
    pub place_of_column: Vec<u32>,
    pub item_of_place: Vec<u32>,
    /// By item.
    pub users: Vec<u32>,
    /// The logarithms of popularity and trend.
    pub logs: Vec<[f32; 2]>,
    /// The items that may be shown, in the order of the fill. One whose every event is held out is not among them,
    /// since it would be known only because it is the answer.
    pub bestsellers: Vec<u32>,
}

impl Links {
    pub fn new(changes: &Changes, dictionary: &Dictionary, judged: &Judged) -> Self {
        let (trend, tagged) = (&judged.trend, &judged.alike.content.ids);
        let item = |id: &str| dictionary.column(0, id).unwrap_or(NONE);
        let logs = |item: usize| [trend.log_popularity(trend.users[item]) as f32, trend.of(item).ln() as f32];
        let mut bestsellers = trend.recent_bestsellers();
        bestsellers.retain(|&item| !changes.states.get(dictionary.name(item)).is_some_and(|state| state.is_deleted()));
        Self {
            item_of_column: dictionary.names().map(item).collect(),
            place_of_column: dictionary.names().map(|id| tagged.number(id).unwrap_or(NONE)).collect(),
            item_of_place: tagged.iter().map(item).collect(),
            users: trend.users.clone(),
            logs: (0..trend.users.len()).map(logs).collect(),
            bestsellers,
        }
    }

    pub fn save(&self, folder: &Store) -> Result<String> {
        let numbers =
            [&self.item_of_column, &self.place_of_column, &self.item_of_place, &self.users, &self.bestsellers];
        save(folder, "links", pack(&[&numbers.map(|numbers| bytes(numbers))[..], &[bytes(&self.logs)]].concat()))
    }

    pub fn load(location: &str) -> Result<Self> {
        let mut file = Unpack::fetch(location)?;
        Ok(Self {
            item_of_column: file.next()?,
            place_of_column: file.next()?,
            item_of_place: file.next()?,
            users: file.next()?,
            bestsellers: file.next()?,
            logs: file.next()?,
        })
    }
}
