//! Turns the targets of a history into the weighted terms of every signal.

use super::{Mix, Signals};
use crate::content::ContentIndex;
use crate::{Catalogue, Model, Term};
use crossrec_kernel::blend::{HistoryTarget, dot};
use crossrec_kernel::content::NEIGHBOURS;
use crossrec_schemas::model::blend::ListKeys;
use crossrec_schemas::model::blend::signal_of;
use crossrec_schemas::signals::AGAIN;
use crossrec_schemas::signals::ALIKE;

/// Items of a history, newest first, whose neighbours are looked up at query time.
const LIVE_SOURCES: usize = 10;

/// A term with less weight could change no order, and would only cost time.
const LEAST_WEIGHT: f64 = 1e-12;

/// A term with the event that it comes from.
#[derive(Clone, Copy)]
pub struct WeightedTerm<'a> {
    pub term: Term,
    pub weight: f64,
    pub kind: usize,
    pub target: &'a str,
    pub signal: &'a str,
    /// The number of the channel that the term comes from.
    pub channel: usize,
    /// The event belongs to the newest step.
    pub is_newest: bool,
}

impl Signals {
    pub fn terms<'a>(
        &'a self,
        mix: &Mix,
        history: &[HistoryTarget<&'a str>],
        model: &Model,
        catalogue: &Catalogue,
        content: Option<&ContentIndex>,
    ) -> Vec<WeightedTerm<'a>> {
        let mut terms = Vec::with_capacity(4 * history.len());
        let mut newcomers = Vec::new();
        let mut sources = 0;
        let mut changed_sources = 0;
        for past in history {
            model.prefetch(past.kind, past.target);
            catalogue.prefetch(past.target);
        }
        for &HistoryTarget { kind, target, newest, every } in history {
            let known = model.term(kind, target).map(|term| term.target);
            let item = model.item_of(kind, target, catalogue);
            for (channel_number, (channel, decays)) in self.channels.iter().zip(&mix.decays).enumerate() {
                let weight = f64::from(dot(&decays[kind], if channel.name == AGAIN { &every } else { &newest }));
                let number = if channel.keys == ListKeys::Targets { known } else { item };
                let Some(number) = number else { continue };
                if weight <= LEAST_WEIGHT {
                    continue;
                }
                let term = WeightedTerm {
                    term: channel.term(kind, number),
                    weight,
                    kind,
                    target,
                    signal: signal_of(&channel.name),
                    channel: channel_number,
                    is_newest: newest[0] > 0.0,
                };
                self.prefetch(term.term);
                let content = match content {
                    Some(content) if channel.name == ALIKE => content,
                    _ => {
                        terms.push(term);
                        continue;
                    }
                };
                // Neighbours that no list holds are named one by one, as `again` names an item.
                let named = |(item, likeness): (u32, f32)| WeightedTerm {
                    term: self.term_of_item(item),
                    weight: weight * f64::from(likeness),
                    ..term
                };
                if content.has_changed(number) && changed_sources < LIVE_SOURCES {
                    changed_sources += 1;
                    terms.extend(content.neighbours(number).iter().copied().map(named));
                } else if !self.postings(&term.term).0.is_empty() {
                    terms.push(term);
                }
                if sources < LIVE_SOURCES {
                    sources += 1;
                    newcomers.extend(content.newcomers_like(number).map(named));
                }
            }
        }
        newcomers.sort_by(|a, b| b.weight.total_cmp(&a.weight));
        terms.extend(newcomers.into_iter().take(NEIGHBOURS));
        terms
    }
}
