//! The items that a query's `item`, `itemSet` and `text` lead to.

use crate::Ranker;
use crate::listed::{Lead, TEXT};
use anyhow::Result;
use crossrec_base::effort;
use crossrec_base::json::Id;
use crossrec_kernel::related::{self, SCALE};
use crossrec_schemas::models::blend::{AGAIN, ALIKE, TOGETHER};
use crossrec_schemas::models::pages::{BOUGHT_TOGETHER, SUBSTITUTES};
use crossrec_schemas::models::words;
use crossrec_schemas::queries::{Query, Relation};
use foldhash::HashSet;
use itertools::Itertools;

/// These name the signals in an answer's reasons.
const BY_ORDERS: &str = "boughtTogether";
const BY_SUBSTITUTION: &str = "substitute";
/// A number in a text is looked for in this many of the commonest properties.
const PROPERTIES_WITH_NUMBERS: usize = 50;
/// The reasons quote this much of a text.
const TEXT_BYTES_SHOWN: usize = 200;

fn as_leads<'a>(list: Vec<(u32, f32)>, from: &'a str, signal: &'static str) -> impl Iterator<Item = Lead<'a>> {
    list.into_iter().map(move |(item, weight)| Lead { item, weight: weight.into(), from, signal })
}

fn totals(leads: &[Lead]) -> impl Iterator<Item = f64> {
    leads.iter().map(|lead| (lead.item, lead.weight)).into_grouping_map().sum().into_values()
}

impl Ranker {
    /// The relation's own items come first, and other related items follow them.
    pub(crate) fn leads<'a>(
        &self,
        ids: &'a [Id],
        relation: Option<Relation>,
        with_itself: bool,
    ) -> Result<Vec<Lead<'a>>> {
        let mut first = Vec::new();
        let mut rest = Vec::new();
        for (id, item) in ids.iter().filter_map(|id| Some((id.as_str(), self.catalog.number(id)?))).unique() {
            effort::check()?;
            let [mut orders, mut customers, alike] = self.related_parts(item);
            match relation {
                Some(Relation::BoughtTogether) => {
                    let list = related::bought_together(self.signals.page_list(BOUGHT_TOGETHER, item), |&other| {
                        self.timely(other)
                    });
                    first.extend(as_leads(list, id, BY_ORDERS));
                }
                Some(_) => {
                    let list = self.substitutes(item);
                    // What is bought with an item seldom replaces it. Shared customers count only if nothing else is known.
                    let complements: HashSet<u32> = orders.drain(..).map(|(other, _)| other).collect();
                    customers.retain(|(other, _)| list.is_empty() && alike.is_empty() && !complements.contains(other));
                    first.extend(as_leads(list, id, BY_SUBSTITUTION));
                }
                None => {}
            }
            for (list, signal) in [(orders, BY_ORDERS), (customers, TOGETHER), (alike, ALIKE)] {
                rest.extend(as_leads(list, id, signal).filter(|lead| lead.item != item));
            }
        }
        let is_first: HashSet<u32> = first.iter().map(|lead| lead.item).collect();
        rest.retain(|lead| !is_first.contains(&lead.item));
        let room = totals(&first).reduce(f64::min).zip(totals(&rest).reduce(f64::max));
        let scale = room.map_or(1.0, |(last, best)| (0.9 * last / best).min(1.0));
        first.extend(rest.into_iter().map(|lead| Lead { weight: scale * lead.weight, ..lead }));
        if let Some(item) = self.catalog.number(ids.first().map_or("", |id| id)).filter(|_| with_itself) {
            let weight = 1.1 * totals(&first).fold(SCALE.into(), f64::max);
            first.push(Lead { item, weight, from: &ids[0], signal: AGAIN });
        }
        Ok(first)
    }

    fn timely(&self, item: u32) -> f32 {
        related::timeliness(self.signals.trend(item))
    }

    fn related_parts(&self, item: u32) -> [Vec<(u32, f32)>; 3] {
        let uses_customers = self.model.stored.manifest.parameters.blending.uses(TOGETHER);
        let customers = self.model.lists.of(item).iter().filter(|_| uses_customers).filter_map(|own| {
            let other = self.model.item_of(own.term().kind, self.model.target(own.term()), &self.catalog);
            let other = other.filter(|&other| other != item)?;
            Some((other, own.weight, own.certainty))
        });
        let orders = self.signals.page_list(BOUGHT_TOGETHER, item);
        related::parts(orders, customers, self.alike(item).into_iter(), |&other| self.timely(other))
    }

    /// The items with like properties, including those that were described after training.
    fn alike(&self, item: u32) -> Vec<(u32, f32)> {
        let channel = self.signals.channels.iter().find(|channel| channel.name == ALIKE);
        let uses_alike = self.model.stored.manifest.parameters.blending.uses(ALIKE);
        let Some((channel, content)) = channel.zip(self.content.get()).filter(|_| uses_alike) else {
            return Vec::new();
        };
        let term = channel.term(0, item);
        let (items, weights) = self.signals.postings(&term);
        let trained = match content.has_changed(item) {
            true => content.neighbours(item).to_vec(),
            false => items.iter().copied().zip(weights.iter().copied()).collect(),
        };
        trained.into_iter().chain(content.newcomers_like(item)).collect()
    }

    /// An item whose words have changed since training may be another kind of thing now, so its old list is left out.
    fn substitutes(&self, item: u32) -> Vec<(u32, f32)> {
        let is_outdated =
            self.content.get().is_some_and(|content| content.has_changed(item)) && !self.alike(item).is_empty();
        related::substitutes(self.signals.page_list(SUBSTITUTES, item).filter(|_| !is_outdated))
    }

    /// Says so if the model has nothing at all to find the relation by.
    pub(crate) fn lack_for(&self, relation: Relation, query: &Query) -> Option<String> {
        let mut items = query.items().filter_map(|id| self.catalog.number(id)).peekable();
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

    pub(crate) fn leads_of_text<'a>(&self, text: &'a str) -> Result<Vec<Lead<'a>>> {
        let words = words::of_text(text, &self.catalog.commonest_properties(PROPERTIES_WITH_NUMBERS));
        let found = self.words()?.matching(words)?.into_iter().map(|(item, likeness)| (item, SCALE * likeness));
        Ok(as_leads(found.collect(), &text[..text.floor_char_boundary(TEXT_BYTES_SHOWN)], TEXT).collect())
    }
}
