//! The items that a query's `item`, `itemSet` and `text` lead to.

use crate::Catalogue;
use crate::Model;
use crate::Ranker;
use crate::content_indexes::ContentIndexes;
use crate::contributions::Contribution;
use crate::signals::Signals;
use anyhow::Result;
use crossrec_base::effort;
use crossrec_base::json::Id;
use crossrec_kernel::related::{self, SCALE};
use crossrec_kernel::related::{Link, PageKind, ProductPage, Relations, ScorePart};
use crossrec_schemas::model::pages::{BOUGHT_TOGETHER, SUBSTITUTES};
use crossrec_schemas::model::words;
use crossrec_schemas::query::{Query, Relation};
use crossrec_schemas::signals::AGAIN;
use crossrec_schemas::signals::ALIKE;
use crossrec_schemas::signals::TEXT;
use crossrec_schemas::signals::TOGETHER;
use crossrec_schemas::signals::{BY_ORDERS, BY_SUBSTITUTION};
use itertools::Itertools;

/// A number in a text is looked for in this many of the commonest properties.
const PROPERTIES_WITH_NUMBERS: usize = 50;
/// The reasons quote this much of a text.
const TEXT_BYTES_SHOWN: usize = 200;

/// What an answer's reasons call a link.
fn name_of(link: Link) -> &'static str {
    match link {
        Link::Orders => BY_ORDERS,
        Link::Customers => TOGETHER,
        Link::Likeness => ALIKE,
        Link::Substitution => BY_SUBSTITUTION,
    }
}

/// Scores the items for the page of a product, for a cart, and for a text.
#[derive(Clone, Copy)]
pub struct ProductPages<'a> {
    model: &'a Model,
    signals: &'a Signals,
    catalogue: &'a Catalogue,
    content: &'a ContentIndexes,
}

impl<'a> ProductPages<'a> {
    pub fn new(ranker: &'a Ranker) -> Self {
        Self { model: &ranker.model, signals: &ranker.signals, catalogue: &ranker.catalogue, content: &ranker.content }
    }

    /// The relation's own items come first, and other related items follow them.
    pub fn of_items(
        self,
        ids: &'a [Id],
        relation: Option<Relation>,
        with_itself: bool,
    ) -> Result<Vec<Contribution<'a>>> {
        let kind = match relation {
            None => PageKind::Related,
            Some(Relation::BoughtTogether) => PageKind::BoughtTogether,
            Some(Relation::Substitute) => PageKind::Substitutes,
        };
        let mut page = ProductPage::new(kind);
        for item in ids.iter().filter_map(|id| self.catalogue.number(id)).unique() {
            effort::check()?;
            let relations = Relations {
                orders: self.signals.page_list(BOUGHT_TOGETHER, item).collect(),
                customers: self.customers(item),
                alike: self.alike(item),
                substitutes: if kind == PageKind::Substitutes { self.substitutes(item) } else { Vec::new() },
            };
            page.add(item, relations, |other| self.signals.trend(other));
        }
        let parts = page.finish();
        let contribution = |part: &ScorePart<u32>| Contribution {
            item: part.item,
            weight: part.weight,
            from: self.catalogue.id(part.from),
            signal: name_of(part.link),
        };
        let mut contributions = parts.iter().map(contribution).collect_vec();
        if with_itself && let Some(item) = self.catalogue.number(&ids[0]) {
            let best = related::scores(&parts).into_values().fold(SCALE.into(), f64::max);
            contributions.push(Contribution { item, weight: 1.1 * best, from: &ids[0], signal: AGAIN });
        }
        Ok(contributions)
    }

    /// The item's own correlators that are other items, each with its weight and its certainty.
    fn customers(&self, item: u32) -> Vec<(u32, f32, u8)> {
        if !self.model.trained_with().blending.uses(TOGETHER) {
            return Vec::new();
        }
        let correlators = self.model.lists.of(item).iter().filter_map(|own| {
            let other = self.model.item_of(own.term().kind, self.model.target(own.term()), self.catalogue)?;
            Some((other, own.weight, own.certainty))
        });
        correlators.filter(|(other, ..)| *other != item).collect()
    }

    /// The items with like properties, including those that were described after training.
    fn alike(&self, item: u32) -> Vec<(u32, f32)> {
        let channel = self.signals.channels.iter().find(|channel| channel.name == ALIKE);
        let uses_alike = self.model.trained_with().blending.uses(ALIKE);
        let Some((channel, content)) = channel.zip(self.content.built()) else {
            return Vec::new();
        };
        if !uses_alike {
            return Vec::new();
        }
        let term = channel.term(0, item);
        let (items, weights) = self.signals.postings(&term);
        let trained = if content.has_changed(item) {
            content.neighbours(item).to_vec()
        } else {
            items.iter().copied().zip(weights.iter().copied()).collect()
        };
        trained.into_iter().chain(content.newcomers_like(item)).collect()
    }

    /// An item whose words have changed since training may be another kind of thing now, so its old list is left out.
    fn substitutes(&self, item: u32) -> Vec<(u32, f32)> {
        let is_outdated =
            self.content.built().is_some_and(|content| content.has_changed(item)) && !self.alike(item).is_empty();
        if is_outdated { Vec::new() } else { self.signals.page_list(SUBSTITUTES, item).collect() }
    }

    /// Says so if the model has nothing at all to find the relation by.
    pub fn lack_for(&self, relation: Relation, query: &Query) -> Option<String> {
        let mut items = query.items().filter_map(|id| self.catalogue.number(id)).peekable();
        items.peek()?;
        match relation {
            Relation::BoughtTogether if self.signals.has_no_page_list(BOUGHT_TOGETHER) => Some(
                "no two items share enough orders, so these are the related items. An order needs events with times".into(),
            ),
            Relation::Substitute if items.all(|item| self.substitutes(item).is_empty() && self.alike(item).is_empty()) => Some(
                "no other item shares a word or a tag with this one, so substitutes go by shared customers alone; import the items' properties".into(),
            ),
            _ => None,
        }
    }

    pub fn of_text(self, text: &'a str) -> Result<Vec<Contribution<'a>>> {
        let words = words::of_text(text, &self.catalogue.commonest_properties(PROPERTIES_WITH_NUMBERS));
        let found = self.content.for_text(self.catalogue)?.matching(words)?;
        let from = &text[..text.floor_char_boundary(TEXT_BYTES_SHOWN)];
        Ok(found
            .into_iter()
            .map(|(item, likeness)| Contribution { item, weight: (SCALE * likeness).into(), from, signal: TEXT })
            .collect())
    }
}
