//! Marks a few items among all, so that they are found quickly in long lists.

/// A table of this size stays in the processor's nearest cache.
const SLOTS: usize = 1 << 14;
const UNMARKED: u8 = u8::MAX;

pub struct Marks {
    /// Many items share a slot, which holds 1 if any of them is marked.
    slots: Box<[u8; SLOTS]>,
    places: Vec<u8>,
}

impl Default for Marks {
    fn default() -> Self {
        Self { slots: Box::new([0; SLOTS]), places: Vec::new() }
    }
}

impl Marks {
    /// Makes room for the items below this number. Others are never marked.
    pub fn grow(&mut self, items: usize) {
        self.places.resize(items.max(self.places.len()), UNMARKED);
    }

    /// Marks the items, and remembers the places of the first 255.
    pub fn set(&mut self, items: &[u32]) {
        items.iter().enumerate().for_each(|(at, &item)| self.write(item, at.min(usize::from(UNMARKED) - 1) as u8));
    }

    /// The items must be all that are marked, since others may share their slots.
    pub fn clear(&mut self, items: &[u32]) {
        for &item in items {
            self.write(item, UNMARKED);
        }
    }

    fn write(&mut self, item: u32, place: u8) {
        if let Some(own) = self.places.get_mut(item as usize) {
            *own = place;
        }
        self.slots[item as usize % SLOTS] = u8::from(place != UNMARKED);
    }

    #[inline]
    pub fn place_of(&self, item: u32) -> Option<usize> {
        self.places.get(item as usize).filter(|&&place| place != UNMARKED).map(|&place| place.into())
    }

    /// Calls `visit` with the place and the weight of each marked item of a list.
    #[inline]
    pub fn each_in(&self, items: &[u32], weights: &[f32], mut visit: impl FnMut(usize, f32)) {
        for (items, weights) in items.chunks(64).zip(weights.chunks(64)) {
            // This avoids a branch, since the processor cannot predict which items are marked.
            let slot = |item: u32| u64::from(self.slots[item as usize % SLOTS]);
            let mut likely = items.iter().rev().fold(0, |likely, &item| 2 * likely + slot(item));
            while likely != 0 {
                let at = likely.trailing_zeros() as usize;
                if let Some(place) = self.place_of(items[at]) {
                    visit(place, weights[at]);
                }
                likely &= likely - 1;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn finds_the_marked_items_of_a_long_list_in_order_and_passes_over_unknown_ones() {
        let mut marks = Marks::default();
        let mut found = Vec::new();
        marks.grow(150);
        marks.set(&[5, 64]);
        marks.clear(&[5, 64]);
        marks.set(&[149, u32::MAX, 0, 63, 150]);
        let items = Vec::from_iter((0..200).chain([u32::MAX, 63 + SLOTS as u32]));
        let weights = Vec::from_iter(items.iter().map(|&item| item as f32));
        marks.each_in(&items, &weights, |place, weight| found.push((place, weight)));
        assert_eq!(found, [(2, 0.0), (3, 63.0), (0, 149.0)]);
    }
}
