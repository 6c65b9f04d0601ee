//! Items as vectors of tags, and each one's most alike others, found without comparing all pairs.
//!
//! Candidates come from an item's rarest tags first, up to a fixed number. Items are kept in the order of their tags,
//! so where a tag has too many holders, those nearest in that order are the ones to look at.

use crate::blend::add_list;
use crate::sampling::mix;
use crate::sparse::{SparseRows, prefetch};
use crate::top::{rank_key, score_and_tie};
use foldhash::HashMap;
use std::ops::Range;

/// Neighbours kept for each item.
pub const NEIGHBOURS: usize = 50;
/// An item keeps this many of its rarest shared tags, and half as many that no other item has.
const SHARED_TAGS: usize = 64;
/// Holders of tags that one search looks at, and the least for each tag.
const HOLDERS: usize = 2000;
const LEAST_HOLDERS: usize = 60;
/// Up to this many items with the same tags, such as the variants of a product, share one search.
const MOST_TWINS: u32 = 32;
/// Marks the number of a tag that no indexed item has.
pub const UNKNOWN: u32 = 1 << 31;

/// An item's tag numbers in ascending order, with idf weights whose squares add up to 1.
pub type Vector = Vec<(u32, f32)>;

/// What a search looks for, and how hard.
#[derive(Clone, Copy)]
pub struct NeighbourSearch<'a> {
    kept: usize,
    /// The candidates whose likeness is worked out in full.
    finalists: usize,
    holders: usize,
    /// If there are any, each place's likeness is multiplied by its prior.
    priors: &'a [f32],
}

impl<'a> NeighbourSearch<'a> {
    pub const MOST_ALIKE: Self = Self { kept: NEIGHBOURS, finalists: 4 * NEIGHBOURS, holders: HOLDERS, priors: &[] };

    pub fn with_priors(kept: usize, priors: &'a [f32]) -> Self {
        Self { kept, finalists: 2 * kept, holders: 2 * HOLDERS, priors }
    }

    #[inline]
    fn score(&self, place: u32, cosine: f32) -> f32 {
        cosine * cosine * self.priors.get(place as usize).unwrap_or(&1.0)
    }
}

/// Numbers the tags, the rarest first, and counts the items that hold each.
#[derive(Default)]
pub struct Vocabulary {
    tags: HashMap<u64, (u32, u32)>,
    items: usize,
}

impl Vocabulary {
    /// Each item's tags are distinct hashes.
    pub fn new(items: &[Vec<u64>]) -> Self {
        let mut holders: HashMap<u64, u32> = HashMap::default();
        items.iter().flatten().for_each(|&tag| *holders.entry(tag).or_default() += 1);
        let mut tags: Vec<(u32, u64)> = holders.into_iter().map(|(tag, holders)| (holders, tag)).collect();
        tags.sort_unstable();
        let tags = tags.into_iter().zip(0..).map(|((holders, tag), number)| (tag, (number, holders))).collect();
        Self { tags, items: items.iter().filter(|tags| !tags.is_empty()).count() }
    }

    /// Whether any item has the tag.
    pub fn knows(&self, tag: u64) -> bool {
        self.tags.contains_key(&tag)
    }

    pub fn vector(&self, tags: &[u64]) -> Vector {
        let known = |tag: &u64| self.tags.get(tag).copied().unwrap_or((UNKNOWN | *tag as u32, 1));
        let mut tags: Vec<(u32, u32)> = tags.iter().map(known).collect();
        tags.sort_unstable();
        let mut room = [SHARED_TAGS / 2, SHARED_TAGS];
        let mut weigh = |(number, holders): (u32, u32)| {
            let room = &mut room[usize::from(holders > 1)];
            let idf = (self.items.max(2) as f32 / holders as f32).ln();
            *room = room.checked_sub(1)?;
            (idf > 0.0).then_some((number, idf))
        };
        let mut vector: Vector = tags.into_iter().filter_map(&mut weigh).collect();
        let length = vector.iter().map(|(_, weight)| weight * weight).sum::<f32>().sqrt();
        for (_, weight) in &mut vector {
            *weight /= length;
        }
        vector
    }
}

/// Among equal neighbours of the item at `place`, the lowest product of this and their own place comes first.
pub fn salt(place: u32) -> u32 {
    mix(place.into(), 0) as u32 | 1
}

/// The squared cosine.
pub fn likeness(a: &[(u32, f32)], b: impl Iterator<Item = (u32, f32)>) -> f32 {
    let mut at = 0;
    let mut cosine = 0.0;
    for (tag, weight) in b {
        at += a[at..].iter().take_while(|own| own.0 < tag).count();
        cosine += a.get(at).filter(|own| own.0 == tag).map_or(0.0, |own| own.1 * weight);
    }
    cosine * cosine
}

/// Vectors in the order of their tags. An item's place in that order is its number here.
#[derive(Default)]
pub struct TagIndex {
    pub vectors: SparseRows,
    holders: SparseRows,
}

fn order_key(tags: impl DoubleEndedIterator<Item = u32>) -> impl Iterator<Item = u32> {
    tags.rev()
}

impl TagIndex {
    /// Leaves out empty vectors. Also returns, for each place, the vector's place in the input.
    pub fn build(vectors: &[Vector]) -> (Self, Vec<u32>) {
        let key = |at: &u32| order_key(vectors[*at as usize].iter().map(|tag| tag.0));
        let mut order: Vec<u32> = (0..vectors.len() as u32).filter(|&at| !vectors[at as usize].is_empty()).collect();
        order.sort_by(|a, b| key(a).cmp(key(b)));
        let mut rows = SparseRows::default();
        for &at in &order {
            let known = vectors[at as usize].iter().filter(|tag| tag.0 < UNKNOWN);
            known.for_each(|&(tag, weight)| rows.push(tag, weight));
            rows.end_row();
        }
        (Self::new(rows), order)
    }

    pub fn new(vectors: SparseRows) -> Self {
        let tags = vectors.ids.iter().max().map_or(0, |&last| last as usize + 1);
        Self { holders: vectors.transposed(tags), vectors }
    }

    /// Where a vector would lie in the order.
    pub fn place_of(&self, vector: &[(u32, f32)]) -> u32 {
        let own = || order_key(vector.iter().map(|tag| tag.0).filter(|&tag| tag < UNKNOWN));
        let mut low = 0;
        let mut high = self.vectors.len();
        while low < high {
            let middle = (low + high) / 2;
            if order_key(self.vectors.row(middle).iter().copied()).lt(own()) { low = middle + 1 } else { high = middle }
        }
        low as u32
    }

    /// The places most alike to a vector that lies at or near `place`, best first. `sums` is scratch, all 0.
    pub fn neighbours(
        &self,
        vector: &[(u32, f32)],
        place: u32,
        except: Option<u32>,
        sums: &mut Vec<f32>,
    ) -> Vec<(u32, f32)> {
        best_for(place, except, &self.contenders(vector, place, NeighbourSearch::MOST_ALIKE, sums), NEIGHBOURS)
            .collect()
    }

    /// Gives a row for each of `places`, with its best neighbours first.
    pub fn lists(&self, places: Range<u32>, search: NeighbourSearch) -> SparseRows {
        let mut lists = SparseRows::default();
        let mut sums = Vec::new();
        let mut shared = (None, Vec::new());
        for place in places {
            let tags = |place: u32| self.vectors.ids_and_values(place as usize);
            // The first twin does not depend on `places`, so that the cut into blocks cannot change a list.
            let twins = (place - place % MOST_TWINS..place).rev().take_while(|&other| tags(other) == tags(place));
            let first = twins.last().unwrap_or(place);
            if shared.0 != Some(first) {
                let vector: Vector = self.vectors.cells(first as usize).collect();
                shared = (Some(first), self.contenders(&vector, first, search, &mut sums));
            }
            best_for(place, Some(place), &shared.1, search.kept).for_each(|(other, score)| lists.push(other, score));
            lists.end_row();
        }
        lists
    }

    /// Gives the places that any item with this vector may keep, however it settles ties, with their scores.
    fn contenders(
        &self,
        vector: &[(u32, f32)],
        place: u32,
        search: NeighbourSearch,
        sums: &mut Vec<f32>,
    ) -> Vec<(u32, f32)> {
        let order = Order::new(place);
        let met = self.add_up(vector, place, search.holders, sums);
        let rough = |other: u32| order.key(other, search.score(other, std::mem::take(&mut sums[other as usize])));
        let mut keys: Vec<u64> = met.into_iter().map(rough).collect();
        keep_lowest_and_ties(&mut keys, search.finalists, search.kept);

        let weight_of_tag = sums;
        let own = || vector.iter().filter(|tag| (tag.0 as usize) < self.holders.len());
        weight_of_tag.resize(weight_of_tag.len().max(self.holders.len()), 0.0);
        own().for_each(|&(tag, weight)| weight_of_tag[tag as usize] = weight);
        for &key in &keys {
            let start = self.vectors.starts[order.entry(key).0 as usize] as usize;
            _ = (prefetch(&self.vectors.ids, start), prefetch(&self.vectors.values, start));
        }
        for key in &mut keys {
            let other = order.entry(*key).0;
            let (tags, weights) = self.vectors.ids_and_values(other as usize);
            let cosine =
                tags.iter().zip(weights).fold(0.0, |sum, (&tag, weight)| sum + weight_of_tag[tag as usize] * weight);
            *key = order.key(other, search.score(other, cosine));
        }
        own().for_each(|&(tag, _)| weight_of_tag[tag as usize] = 0.0);
        keep_lowest_and_ties(&mut keys, search.kept, search.kept);
        keys.sort_unstable();
        keys.into_iter().map(|key| order.entry(key)).filter(|&(_, score)| score >= 1e-9).collect()
    }

    /// The places that share a tag with the vector, with their cosines. It looks at about `room` holders of
    /// tags, so a cosine may lack the part of a very common tag.
    pub fn cosines(&self, vector: &[(u32, f32)], place: u32, room: usize, sums: &mut Vec<f32>) -> Vec<(u32, f32)> {
        let met = self.add_up(vector, place, room, sums);
        met.into_iter().map(|other| (other, std::mem::take(&mut sums[other as usize]))).collect()
    }

    /// Leaves the cosines in `sums`, and returns their places.
    fn add_up(&self, vector: &[(u32, f32)], place: u32, mut room: usize, sums: &mut Vec<f32>) -> Vec<u32> {
        sums.resize(sums.len().max(self.vectors.len()), 0.0);
        let mut met = Vec::with_capacity(room + vector.len() * LEAST_HOLDERS);
        let mut count = 0;
        for &(tag, weight) in vector.iter().filter(|tag| (tag.0 as usize) < self.holders.len()) {
            let mut span = self.holders.span(tag as usize);
            let most = (room / 2).max(LEAST_HOLDERS);
            if span.len() > most {
                let own = span.start + self.holders.ids[span.clone()].partition_point(|&other| other < place);
                span.start = own.saturating_sub(most / 2).clamp(span.start, span.end - most);
                span.end = span.start + most;
            }
            room = room.saturating_sub(span.len());
            met.resize(count + span.len(), 0);
            count =
                add_list(sums, &mut met, count, weight, &self.holders.ids[span.clone()], &self.holders.values[span]);
        }
        met.truncate(count);
        met
    }
}

/// Gives each neighbour a [`rank_key`].
/// Among equals a hash decides, so that the same few items are not everyone's neighbours.
#[derive(Clone, Copy)]
struct Order {
    salt: u32,
    /// Multiplying by this undoes multiplying by the salt.
    inverse: u32,
}

impl Order {
    fn new(place: u32) -> Self {
        let salt = salt(place);
        // Each step of Newton's method doubles the number of correct bits.
        let inverse = (0..4).fold(salt, |guess, _| guess.wrapping_mul(2u32.wrapping_sub(salt.wrapping_mul(guess))));
        Self { salt, inverse }
    }

    #[inline]
    fn key(self, other: u32, score: f32) -> u64 {
        rank_key(score, other.wrapping_mul(self.salt))
    }

    #[inline]
    fn entry(self, key: u64) -> (u32, f32) {
        let (score, salted) = score_and_tie(key);
        (salted.wrapping_mul(self.inverse), score)
    }
}

/// Keeps the keys up to the one with the rank `last`, and all that score as the one with the rank `tied` does.
fn keep_lowest_and_ties(keys: &mut Vec<u64>, last: usize, tied: usize) {
    if keys.len() > last {
        let worst = *keys.select_nth_unstable(last).1;
        let score = *keys[..=last].select_nth_unstable(tied).1 >> 32;
        if worst >> 32 == score { keys.retain(|key| key >> 32 <= score) } else { keys.truncate(last + 1) }
    }
}

/// Gives the best contenders, in the order of the item at `place`.
fn best_for(
    place: u32,
    except: Option<u32>,
    contenders: &[(u32, f32)],
    most: usize,
) -> impl Iterator<Item = (u32, f32)> + use<> {
    let order = Order::new(place);
    let others = contenders.iter().filter(|(other, _)| Some(*other) != except);
    let mut keys = Vec::with_capacity(contenders.len());
    keys.extend(others.map(|&(other, score)| order.key(other, score)));
    if keys.len() > 2 * most {
        keys.select_nth_unstable(most);
        keys.truncate(most);
    }
    keys.sort_unstable();
    keys.into_iter().take(most).map(move |key| order.entry(key))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn indexed(items: &[Vec<u64>]) -> (TagIndex, Vec<Vector>) {
        let vocabulary = Vocabulary::new(items);
        let vectors: Vec<Vector> = items.iter().map(|tags| vocabulary.vector(tags)).collect();
        let (index, order) = TagIndex::build(&vectors);
        (index, order.iter().map(|&at| vectors[at as usize].clone()).collect())
    }

    fn share_of_best_likeness(items: u64) -> f32 {
        let tags = |item: u64| vec![0, 1 + mix(item, 1) % 3, 10 + mix(item, 2) % 20, 100 + mix(item, 3) % 300];
        let (index, vectors) = indexed(&(0..items).map(tags).collect::<Vec<_>>());
        let mut found = 0.0;
        let mut best = 0.0;
        for place in (0..vectors.len()).step_by(vectors.len() / 20) {
            let others = (0..vectors.len()).filter(|&other| other != place);
            let mut all: Vec<f32> =
                others.map(|other| likeness(&vectors[place], vectors[other].iter().copied())).collect();
            all.sort_by(|a, b| b.total_cmp(a));
            best += all.iter().take(NEIGHBOURS).sum::<f32>();
            let neighbours = index.neighbours(&vectors[place], place as u32, Some(place as u32), &mut Vec::new());
            found += neighbours.iter().map(|neighbour| neighbour.1).sum::<f32>();
        }
        found / best
    }

    #[test]
    fn finds_what_comparing_all_pairs_finds() {
        assert!((share_of_best_likeness(500) - 1.0).abs() < 1e-5);
        assert!(share_of_best_likeness(50_000) > 0.99);
    }

    #[test]
    fn twins_get_the_lists_that_their_own_searches_would_give_however_they_are_cut() {
        let (index, vectors) = indexed(&Vec::from_iter((0..900).map(|item| vec![item % 3, 10 + mix(item, 1) % 7])));
        let mut lists = index.lists(0..411, NeighbourSearch::MOST_ALIKE);
        lists.append(&index.lists(411..900, NeighbourSearch::MOST_ALIKE));
        for (vector, place) in vectors.iter().zip(0..) {
            let own = index.neighbours(vector, place, Some(place), &mut Vec::new());
            assert_eq!((own.len(), Vec::from_iter(lists.cells(place as usize))), (NEIGHBOURS, own));
        }
    }

    #[test]
    fn a_tag_that_all_items_have_says_nothing() {
        let (index, vectors) = indexed(&[vec![0, 1], vec![0, 1], vec![0, 2], vec![0]]);
        let lengths =
            (0..3).map(|place| index.neighbours(&vectors[place], 0, Some(place as u32), &mut Vec::new()).len());
        assert_eq!((vectors.len(), lengths.sum::<usize>()), (3, 2));
    }
}
