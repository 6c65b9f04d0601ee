//! Turns held-out users into the second stage's examples, with the code that answers queries.

use crate::stages::fit::gather::{NoteFiles, Queries};
use crate::stages::fit::held_out_query::{FitTarget, HeldOutQuery};
use crate::stages::fit::item_facts::{ItemFacts, NONE};
use crate::stages::fit::lists::ReachedList;
use crate::work::pack::{Unpack, bytes, pack};
use anyhow::Result;
use crossrec_dataflow::functions::Task;
use crossrec_dataflow::job::{Job, LoadedOnce};
use crossrec_kernel::blend::HistoryTarget;
use crossrec_kernel::second_stage::{
    DecayName, EvidenceGatherer, Example, Features, ItemTable, Items, UserQuery, WeightedList, statistics,
};
use crossrec_kernel::sparse::SparseRows;
use crossrec_schemas::model::blend::Blend;
use itertools::Itertools;
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub struct GatherExamples {
    pub queries: Queries,
    /// Each fit target has its final blend here.
    pub blends: Vec<Blend>,
    pub indicators: Vec<String>,
    /// This file holds the items' statistics and their tags.
    pub items_file: String,
    pub neighbour_files: Vec<String>,
    #[serde(skip)]
    pub items: LoadedOnce<(ItemTable, SparseRows)>,
}

pub fn features_of(fit_target: &FitTarget, blend: &Blend, indicators: &[String]) -> Features {
    let decays = blend.decays.iter().map(|decay| DecayName {
        indicator: &decay.indicator,
        channel: &decay.channel,
        name: decay.describe(),
        typical: decay.typical_part(),
    });
    let all = Features::all(decays, &statistics::columns(indicators));
    if fit_target.hidden_kinds.contains(&0) { all.for_new_items() } else { all }
}

/// Reads one user's note. A user with no wanted item among the candidates has no features.
pub fn read(file: &mut Unpack) -> Result<Example> {
    let [count, wanted] = file.next::<[usize; 2]>()?.pop().unwrap_or_default();
    Ok(Example { count, wanted, hits: file.next()?, features: file.next()? })
}

struct BlindItems<'a> {
    facts: &'a ItemFacts,
    factors: Vec<f32>,
    table: &'a ItemTable,
    tags: &'a SparseRows,
}

impl Items for BlindItems<'_> {
    fn count(&self) -> usize {
        self.factors.len()
    }

    fn table(&self) -> &ItemTable {
        self.table
    }

    fn factor(&self, item: u32) -> f32 {
        self.factors[item as usize]
    }

    fn place_among_equals(&self, item: u32) -> Option<u32> {
        Some(self.facts.fill_places[item as usize]).filter(|&place| place != NONE)
    }

    fn tags(&self, item: u32) -> (&[u32], &[f32]) {
        if (item as usize) < self.tags.len() { self.tags.ids_and_values(item as usize) } else { (&[], &[]) }
    }
}

impl GatherExamples {
    fn load_items(&self) -> Result<(ItemTable, SparseRows)> {
        let mut file = Unpack::fetch(&self.items_file)?;
        let without_events =
            statistics::columns(&self.indicators).iter().map(|column| column.without_events()).collect();
        let mut table = ItemTable { statistics: file.next()?, without_events, neighbours: Vec::new() };
        for file in &self.neighbour_files {
            table.neighbours.append(&mut Unpack::fetch(file)?.next()?);
        }
        Ok((table, file.next_rows()?))
    }
}

impl Task for GatherExamples {
    const NAME: &str = "gather_examples";
    type Receipt = NoteFiles;

    fn run(job: &Job<Self>, part: usize) -> Result<NoteFiles> {
        let spec = &job.spec;
        let facts = &*job.spec.queries.facts.get()?;
        let (table, tags) = &*spec.items.get(|| spec.load_items())?;
        let lists = &spec.queries.lists(part, facts)?;
        spec.queries.run(part, &job.folder, |number, fit_target| {
            let blend_weights = &fit_target.blend_weights;
            let mut workspace = EvidenceGatherer::default();
            let features = features_of(fit_target, &spec.blends[number], &spec.indicators);
            let tables = blend_weights.tables(&facts.numbering);
            let items = BlindItems {
                facts,
                factors: facts.logs.iter().map(|&logs| blend_weights.factor(logs)).collect(),
                table,
                tags,
            };
            move |user: &HeldOutQuery| {
                let reached = lists.reached(&user.history, &tables, facts).into_iter();
                let weighted = reached.map(|ReachedList { decay, past, powers, items, weights }| WeightedList {
                    decay,
                    strength: blend_weights.strength(decay, powers),
                    is_newest: past.newest[0] > 0.0,
                    items,
                    weights,
                });
                let as_item = |past: &HistoryTarget<u32>| HistoryTarget {
                    target: facts.item_of_column[past.target as usize],
                    ..*past
                };
                let query = UserQuery {
                    history: &user.history.iter().map(as_item).collect_vec(),
                    lists: &weighted.filter(|list| list.strength > 1e-12).collect_vec(),
                    named: &user.named,
                    wants_named: user.wants_named,
                };
                let evidence = workspace.gather(&query, &items, tables.len());
                let hits = user.hits(evidence.items.iter());
                let values = if hits.is_empty() { Vec::new() } else { features.values(&evidence) };
                pack(&[bytes(&[evidence.items.len(), user.wanted.len()]), bytes(&hits), bytes(&values)])
            }
        })
    }
}
