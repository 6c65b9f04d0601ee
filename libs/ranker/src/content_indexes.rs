//! The indexes of the items' words. Each is built when it is first needed, since many sites never need one.

use crate::Catalogue;
use crate::content::{ContentIndex, TIME_TO_INDEX, TagsOf};
use anyhow::Result;
use crossrec_base::effort;
use crossrec_schemas::model::{Manifest, tags, words};
use std::sync::OnceLock;

pub struct ContentIndexes {
    /// The properties that are compared, unless all are.
    properties: Option<Vec<String>>,
    /// The first `blended` models compare items by other tags than the words that a `text` query needs.
    compares_by_words: bool,
    likeness: OnceLock<ContentIndex>,
    /// This stays empty if `likeness` can serve `text` queries too.
    text: OnceLock<ContentIndex>,
}

impl ContentIndexes {
    pub fn new(manifest: &Manifest) -> Self {
        Self {
            properties: manifest.parameters.blending.content_properties.clone(),
            compares_by_words: manifest.pages.is_some(),
            likeness: OnceLock::new(),
            text: OnceLock::new(),
        }
    }

    /// The index that finds alike items.
    pub fn for_likeness(&self, catalogue: &Catalogue) -> &ContentIndex {
        let tags_of: TagsOf = if self.compares_by_words { words::of_item } else { tags::tags };
        self.likeness.get_or_init(|| ContentIndex::new(catalogue, self.properties.clone(), tags_of))
    }

    /// The index that finds alike items, if it has been built.
    pub fn built(&self) -> Option<&ContentIndex> {
        self.likeness.get()
    }

    /// The index for `text`. Building it is too slow for the thread of a connection, so that asks for more time.
    pub fn for_text(&self, catalogue: &Catalogue) -> Result<&ContentIndex> {
        let index = if self.compares_by_words { &self.likeness } else { &self.text };
        if index.get().is_none() {
            effort::require(TIME_TO_INDEX)?;
        }
        Ok(index.get_or_init(|| ContentIndex::new(catalogue, self.properties.clone(), words::of_item)))
    }

    /// Takes note of an item's present properties.
    pub fn update(&mut self, catalogue: &Catalogue, item: u32) {
        for index in [&mut self.likeness, &mut self.text] {
            if let Some(content) = index.get_mut() {
                content.update(catalogue, item);
            }
        }
    }
}
