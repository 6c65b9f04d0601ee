//! Which indicators have items as their targets. Category 7 has nothing to do with product 7.

use super::dictionary::Dictionary;
use serde::{Deserialize, Serialize};

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct ItemTargets {
    /// One entry for each indicator.
    pub are_items: Vec<bool>,
    /// The indicators that share many ids with the items, and are still not taken for them.
    pub in_doubt: Vec<usize>,
}

impl ItemTargets {
    /// The id of the item that a column stands for, if it stands for one.
    pub fn id<'a>(&self, dictionary: &'a Dictionary, column: u32) -> Option<&'a str> {
        // A kind that is no indicator is there to hide or to rank items.
        let is_item = self.are_items.get(dictionary.kind(column)).is_none_or(|&are_items| are_items);
        is_item.then(|| dictionary.name(column))
    }

    /// The primary column of that item, if it has one.
    pub fn item(&self, dictionary: &Dictionary, column: u32) -> Option<u32> {
        dictionary.column(0, self.id(dictionary, column)?)
    }
}
