//! Finds alike items at query time: for those that were described after training, and among those that are new.

use crate::Catalog;
use crossrec_kernel::content::{Index, Vector, Vocabulary, likeness};
use crossrec_schemas::models::tags;
use foldhash::HashMap;
use std::cell::RefCell;
use std::collections::VecDeque;
use std::sync::OnceLock;

/// This many of the items that were described last can be found from a history before the next training.
const NEWCOMERS: usize = 256;

thread_local!(static SUMS: RefCell<Vec<f32>> = const { RefCell::new(Vec::new()) });

struct Changed {
    vector: Vector,
    /// Found when they are first asked for, since a catalogue import changes many items that nobody asks for.
    neighbours: OnceLock<Vec<(u32, f32)>>,
}

/// Some items' vectors, as they were in training.
#[derive(Default)]
struct Indexed {
    index: Index,
    item_of_place: Vec<u32>,
}

impl Indexed {
    fn new(vectors: &[Vector]) -> Self {
        let (index, item_of_place) = Index::build(vectors);
        Self { index, item_of_place }
    }

    fn neighbours(&self, item: u32, vector: &Vector) -> Vec<(u32, f32)> {
        let found = SUMS.with_borrow_mut(|sums| self.index.neighbours(vector, self.index.place_of(vector), None, sums));
        let found = found.into_iter().map(|(place, likeness)| (self.item_of_place[place as usize], likeness));
        found.filter(|(other, _)| *other != item).collect()
    }
}

#[derive(Default)]
pub struct Content {
    properties: Option<Vec<String>>,
    vocabulary: Vocabulary,
    all: Indexed,
    place_of_item: HashMap<u32, u32>,
    /// The items with few events, and an index of them alone.
    new_items: OnceLock<(Vec<u32>, Indexed)>,
    items_at_start: u32,
    changed: HashMap<u32, Changed>,
    /// Items that had no tags in training, the latest first.
    newcomers: VecDeque<u32>,
}

impl Content {
    pub fn new(catalog: &Catalog, properties: Option<Vec<String>>) -> Self {
        let mut content = Self { properties, items_at_start: catalog.len() as u32, ..Self::default() };
        let tags: Vec<_> = (0..catalog.len() as u32).map(|item| content.tags(catalog, item)).collect();
        content.vocabulary = Vocabulary::new(&tags);
        content.all = Indexed::new(&tags.into_iter().map(|tags| content.vocabulary.vector(&tags)).collect::<Vec<_>>());
        content.place_of_item = content.all.item_of_place.iter().copied().zip(0..).collect();
        content
    }

    fn tags(&self, catalog: &Catalog, item: u32) -> Vec<u64> {
        let state = catalog.state(item).filter(|state| state.is_set());
        state.map_or_else(Vec::new, |state| tags::tags(state, self.properties.as_deref()))
    }

    fn trained_vector(&self, item: u32) -> Vector {
        let place = self.place_of_item.get(&item);
        place.map_or_else(Vec::new, |&place| self.all.index.vectors.cells(place as usize).collect())
    }

    fn vector(&self, item: u32) -> Vector {
        self.changed.get(&item).map_or_else(|| self.trained_vector(item), |changed| changed.vector.clone())
    }

    /// Takes note of an item's present properties. A new price or stock changes no tag, and so nothing here.
    pub fn update(&mut self, catalog: &Catalog, item: u32) {
        let vector = self.vocabulary.vector(&self.tags(catalog, item));
        if vector == self.vector(item) {
            return;
        }
        self.newcomers.retain(|&other| other != item);
        if vector == self.trained_vector(item) {
            self.changed.remove(&item);
            return;
        }
        if !self.place_of_item.contains_key(&item) {
            self.newcomers.push_front(item);
            self.newcomers.truncate(NEWCOMERS);
        }
        self.changed.insert(item, Changed { vector, neighbours: OnceLock::new() });
    }

    pub fn knows_new_items(&self) -> bool {
        self.new_items.get().is_some()
    }

    fn new_items(&self, is_new: impl Fn(u32) -> bool) -> &(Vec<u32>, Indexed) {
        self.new_items.get_or_init(|| {
            let vector = |item: u32| if is_new(item) { self.trained_vector(item) } else { Vec::new() };
            let vectors: Vec<Vector> = (0..self.items_at_start).map(vector).collect();
            ((0..self.items_at_start).filter(|&item| is_new(item)).collect(), Indexed::new(&vectors))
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
