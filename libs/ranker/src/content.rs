//! Finds alike items at query time: for those that were described after training, and among those that are new.

use crate::Catalogue;
use anyhow::Result;
use crossrec_base::effort;
use crossrec_events::properties::ItemState;
use crossrec_kernel::content::{TagIndex, UNKNOWN, Vector, Vocabulary, likeness};
use foldhash::{HashMap, HashSet};
use std::cell::RefCell;
use std::collections::VecDeque;
use std::sync::OnceLock;
use std::time::Duration;

/// This many of the items that were described last can be found from a history before the next training.
const NEWCOMERS: usize = 256;

/// A `text` query looks at this many holders of its words.
const TEXT_HOLDERS: usize = 400_000;
/// Indexing the items is too long for the thread of a connection.
pub const TIME_TO_INDEX: Duration = Duration::from_secs(1);

/// Gives an item's tags, from the named properties or else from all.
pub type TagsOf = fn(&ItemState, Option<&[String]>) -> Vec<u64>;

thread_local!(static SUMS: RefCell<Vec<f32>> = const { RefCell::new(Vec::new()) });

struct ChangedItem {
    vector: Vector,
    /// The part of the vector whose tags some item had in training.
    known_tags: (Vec<u32>, Vec<f32>),
    /// Found when they are first asked for, since a catalogue import changes many items that nobody asks for.
    neighbours: OnceLock<Vec<(u32, f32)>>,
}

/// Some items' vectors, as they were in training.
#[derive(Default)]
struct IndexedItems {
    index: TagIndex,
    item_of_place: Vec<u32>,
}

impl IndexedItems {
    fn new(vectors: &[Vector]) -> Self {
        let (index, item_of_place) = TagIndex::build(vectors);
        Self { index, item_of_place }
    }

    fn neighbours(&self, item: u32, vector: &Vector) -> Vec<(u32, f32)> {
        let found = SUMS.with_borrow_mut(|sums| self.index.neighbours(vector, self.index.place_of(vector), None, sums));
        let found = found.into_iter().map(|(place, likeness)| (self.item_of_place[place as usize], likeness));
        found.filter(|(other, _)| *other != item).collect()
    }
}

pub struct ContentIndex {
    tags_of: TagsOf,
    properties: Option<Vec<String>>,
    vocabulary: Vocabulary,
    all: IndexedItems,
    place_of_item: Vec<Option<u32>>,
    /// The items with few events, and an index of them alone.
    new_items: OnceLock<(Vec<u32>, IndexedItems)>,
    items_at_start: u32,
    changed: HashMap<u32, ChangedItem>,
    /// The tags that no item had in training.
    live_tags: HashSet<u64>,
    /// Items that had no tags in training, the latest first.
    newcomers: VecDeque<u32>,
}

fn described(catalogue: &Catalogue, item: u32, properties: Option<&[String]>, tags_of: TagsOf) -> Vec<u64> {
    catalogue.state(item).filter(|state| state.is_set()).map_or_else(Vec::new, |state| tags_of(state, properties))
}

impl ContentIndex {
    pub fn new(catalogue: &Catalogue, properties: Option<Vec<String>>, tags_of: TagsOf) -> Self {
        let items = catalogue.len() as u32;
        let tags: Vec<_> = (0..items).map(|item| described(catalogue, item, properties.as_deref(), tags_of)).collect();
        let vocabulary = Vocabulary::new(&tags);
        let all = IndexedItems::new(&tags.into_iter().map(|tags| vocabulary.vector(&tags)).collect::<Vec<_>>());
        let mut place_of_item = vec![None; catalogue.len()];
        all.item_of_place.iter().zip(0..).for_each(|(&item, place)| place_of_item[item as usize] = Some(place));
        Self {
            place_of_item,
            tags_of,
            properties,
            vocabulary,
            all,
            new_items: OnceLock::new(),
            items_at_start: items,
            changed: HashMap::default(),
            live_tags: HashSet::default(),
            newcomers: VecDeque::new(),
        }
    }

    #[inline]
    fn place_of(&self, item: u32) -> Option<usize> {
        Some((*self.place_of_item.get(item as usize)?)? as usize)
    }

    fn trained_vector(&self, item: u32) -> Vector {
        self.place_of(item).map_or_else(Vec::new, |place| self.all.index.vectors.cells(place).collect())
    }

    fn vector(&self, item: u32) -> Vector {
        self.changed.get(&item).map_or_else(|| self.trained_vector(item), |changed| changed.vector.clone())
    }

    /// The item's present tags that some item had in training, and their weights.
    #[inline]
    pub fn known_tags(&self, item: u32) -> (&[u32], &[f32]) {
        match (self.changed.get(&item), self.place_of(item)) {
            (Some(ChangedItem { known_tags: (tags, weights), .. }), _) => (tags, weights),
            (None, Some(place)) => self.all.index.vectors.ids_and_values(place),
            (None, None) => (&[], &[]),
        }
    }

    /// Takes note of an item's present properties. A new price or stock changes no tag, and so nothing here.
    pub fn update(&mut self, catalogue: &Catalogue, item: u32) {
        let tags = described(catalogue, item, self.properties.as_deref(), self.tags_of);
        self.live_tags.extend(tags.iter().filter(|&&tag| !self.vocabulary.knows(tag)));
        let vector = self.vocabulary.vector(&tags);
        if vector == self.vector(item) {
            return;
        }
        self.newcomers.retain(|&other| other != item);
        if vector == self.trained_vector(item) {
            self.changed.remove(&item);
            return;
        }
        if self.place_of(item).is_none() {
            self.newcomers.push_front(item);
            self.newcomers.truncate(NEWCOMERS);
        }
        let known_tags = vector.iter().copied().filter(|tag| tag.0 < UNKNOWN).unzip();
        self.changed.insert(item, ChangedItem { vector, known_tags, neighbours: OnceLock::new() });
    }

    /// The items that have any of the tags, each with its likeness to an item that has just those.
    pub fn matching(&self, mut tags: Vec<u64>) -> Result<Vec<(u32, f32)>> {
        tags.retain(|tag| self.vocabulary.knows(*tag) || self.live_tags.contains(tag));
        let vector = self.vocabulary.vector(&tags);
        let index = &self.all.index;
        let trained = SUMS.with_borrow_mut(|sums| index.cosines(&vector, index.place_of(&vector), TEXT_HOLDERS, sums));
        let trained =
            trained.into_iter().map(|(place, cosine)| (self.all.item_of_place[place as usize], cosine * cosine));
        let mut found = Vec::from_iter(trained.filter(|(item, _)| !self.has_changed(*item)));
        for (step, (&item, changed)) in self.changed.iter().enumerate() {
            effort::check_step(step)?;
            found.extend(Some((item, likeness(&vector, changed.vector.iter().copied()))).filter(|one| one.1 > 0.0));
        }
        Ok(found)
    }

    pub fn knows_new_items(&self) -> bool {
        self.new_items.get().is_some()
    }

    fn new_items(&self, is_new: impl Fn(u32) -> bool) -> &(Vec<u32>, IndexedItems) {
        self.new_items.get_or_init(|| {
            let vector = |item: u32| if is_new(item) { self.trained_vector(item) } else { Vec::new() };
            let vectors: Vec<Vector> = (0..self.items_at_start).map(vector).collect();
            ((0..self.items_at_start).filter(|&item| is_new(item)).collect(), IndexedItems::new(&vectors))
        })
    }

    /// The new items that are most like an item.
    pub fn new_items_like(&self, item: u32, is_new: impl Fn(u32) -> bool) -> Vec<(u32, f32)> {
        let mut found = self.new_items(&is_new).1.neighbours(item, &self.vector(item));
        found.extend(self.newcomers_like(item).filter(|(other, _)| is_new(*other)));
        found
    }

    /// All new items of a catalogue that now has this many, the latest first.
    pub fn all_new_items(&self, items: usize, is_new: impl Fn(u32) -> bool) -> impl Iterator<Item = u32> {
        (self.items_at_start..items as u32).rev().chain(self.new_items(is_new).0.iter().copied())
    }

    pub fn has_changed(&self, item: u32) -> bool {
        self.changed.contains_key(&item)
    }

    /// For an item whose tags have changed, its neighbours among the trained items.
    pub fn neighbours(&self, item: u32) -> &[(u32, f32)] {
        let Some(changed) = self.changed.get(&item) else { return &[] };
        changed.neighbours.get_or_init(|| self.all.neighbours(item, &changed.vector))
    }

    /// The newcomers that share a tag with the item.
    pub fn newcomers_like(&self, item: u32) -> impl Iterator<Item = (u32, f32)> {
        let vector = if self.newcomers.is_empty() { Vec::new() } else { self.vector(item) };
        let others = self.newcomers.iter().filter(move |&&other| other != item);
        let scored = others.map(move |other| (*other, likeness(&vector, self.changed[other].vector.iter().copied())));
        scored.filter(|(_, likeness)| *likeness > 0.0)
    }
}
