//! Dense numbers for ids.

use hashbrown::HashTable;
use std::hash::BuildHasher;

/// A name of up to this many bytes is told from all others by its [`NameKey`] alone.
const SHORT: usize = 11;

/// Numbers texts from 0 in order of arrival. The texts share one buffer, so an id costs its bytes plus about 35.
#[derive(Default, Clone)]
pub struct Names {
    text: String,
    ends: Vec<usize>,
    numbers: HashTable<(NameKey, u32)>,
    hasher: foldhash::fast::RandomState,
}

/// A short name's bytes and length, or a long name's hash. It spares most look-ups two cache misses in the text.
#[derive(Clone, Copy, PartialEq)]
struct NameKey([u32; 3]);

impl NameKey {
    #[inline]
    fn of(name: &[u8], hasher: &impl BuildHasher) -> Self {
        let length = name.len();
        let word = |at: usize| u32::from_le_bytes([name[at], name[at + 1], name[at + 2], name[at + 3]]);
        // The reads overlap, which is quicker than copying a varying number of bytes.
        Self(match length {
            0 => [0; 3],
            1..4 => [u32::from_le_bytes([name[0], name[length / 2], name[length - 1], 0]), 0, length as u32],
            4..8 => [word(0), word(length - 4), length as u32],
            8..=SHORT => [word(0), word(4), word(length - 4) & !0xff | length as u32],
            _ => {
                let hash = hasher.hash_one(name);
                [hash as u32, (hash >> 32) as u32, u32::MAX]
            }
        })
    }

    #[inline]
    fn hash(self, hasher: &impl BuildHasher) -> u64 {
        hasher.hash_one((u64::from(self.0[0]) << 32 | u64::from(self.0[1]), self.0[2]))
    }
}

impl Names {
    pub fn len(&self) -> usize {
        self.ends.len()
    }

    pub fn is_empty(&self) -> bool {
        self.ends.is_empty()
    }

    pub fn bytes(&self) -> usize {
        self.text.capacity() + 8 * self.ends.capacity() + self.numbers.allocation_size()
    }

    #[inline]
    pub fn name(&self, number: u32) -> &str {
        let start = if number == 0 { 0 } else { self.ends[number as usize - 1] };
        &self.text[start..self.ends[number as usize]]
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &str> {
        (0..self.len() as u32).map(|number| self.name(number))
    }

    #[inline]
    pub fn number(&self, name: &str) -> Option<u32> {
        self.find(name.as_bytes())
    }

    /// Asks the processor to cache what a look-up of the name will need.
    #[inline]
    pub fn prefetch(&self, name: &str) {
        let hash = NameKey::of(name.as_bytes(), &self.hasher).hash(&self.hasher);
        if let Some(likeliest) = self.numbers.iter_hash(hash).next() {
            crate::sparse::prefetch(std::slice::from_ref(likeliest), 0);
        }
    }

    #[inline(always)]
    fn find(&self, name: &[u8]) -> Option<u32> {
        let key = NameKey::of(name, &self.hasher);
        let is_it = |&(other, number): &(NameKey, u32)| {
            other == key && (name.len() <= SHORT || self.name(number).as_bytes() == name)
        };
        self.numbers.find(key.hash(&self.hasher), is_it).map(|&(_, number)| number)
    }

    /// The name's number, which is new if the name is.
    #[inline]
    pub fn intern(&mut self, name: &str) -> u32 {
        if let Some(number) = self.number(name) {
            return number;
        }
        let Self { text, ends, numbers, hasher } = self;
        let number = ends.len() as u32;
        text.push_str(name);
        ends.push(text.len());
        let key = NameKey::of(name.as_bytes(), hasher);
        numbers.insert_unique(key.hash(hasher), (key, number), |(other, _)| other.hash(hasher));
        number
    }

    /// Does what [`Names::intern`] does, but checks only a new name for being UTF-8.
    #[inline]
    pub fn intern_bytes(&mut self, name: &[u8]) -> Result<u32, std::str::Utf8Error> {
        self.find(name).map_or_else(|| Ok(self.intern(std::str::from_utf8(name)?)), Ok)
    }

    /// Forgets the names, and keeps the room.
    pub fn clear(&mut self) {
        self.text.clear();
        self.ends.clear();
        self.numbers.clear();
    }

    /// The numbers in byte order of their names.
    pub fn in_byte_order(&self) -> Vec<u32> {
        // Comparing the first bytes as one integer settles most pairs without touching the text.
        let prefix = |name: &str| name.bytes().chain([0; 8]).take(8).fold(0u64, |all, byte| all << 8 | u64::from(byte));
        let mut keyed: Vec<(u64, u32)> = self.iter().map(prefix).zip(0..).collect();
        keyed.sort_unstable_by(|a, b| a.0.cmp(&b.0).then_with(|| self.name(a.1).cmp(self.name(b.1))));
        keyed.into_iter().map(|(_, number)| number).collect()
    }
}

impl<'a> FromIterator<&'a str> for Names {
    fn from_iter<I: IntoIterator<Item = &'a str>>(texts: I) -> Self {
        let texts = texts.into_iter();
        let mut names = Self { numbers: HashTable::with_capacity(texts.size_hint().0), ..Self::default() };
        for text in texts {
            names.intern(text);
        }
        names
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_byte_and_the_length_tell_names_apart() {
        let mut names = Names::default();
        for length in 0..30 {
            for changed in 0..=length {
                let name: String = (0..length).map(|at| if at == changed { 'x' } else { '\0' }).collect();
                assert_eq!(names.intern(&name) as usize + 1, names.len(), "{name:?}");
            }
        }
        assert_eq!(names.len(), 30 * 31 / 2);
        assert!(names.iter().zip(0..).all(|(name, number)| names.number(name) == Some(number)));
    }

    #[test]
    fn ids_stay_exact_and_sort_by_bytes() {
        let mut names = Names::default();
        let ids = ["phones", "é", "7", "Phones", "007", "same-prefix-b", "same-prefix-a", "7"];
        assert_eq!(ids.map(|id| names.intern(id)), [0, 1, 2, 3, 4, 5, 6, 2]);
        assert_eq!(names.in_byte_order(), [4, 2, 3, 0, 6, 5, 1]);
        assert_eq!(names.number("PHONES"), None);
    }
}
