//! Dense numbers for ids.

use hashbrown::HashTable;
use std::hash::BuildHasher;

/// Numbers texts from 0 in order of arrival. The texts share one buffer, so an id costs its bytes plus about 16.
#[derive(Default, Clone)]
pub struct Names {
    text: String,
    ends: Vec<usize>,
    numbers: HashTable<u32>,
    hasher: foldhash::fast::RandomState,
}

#[inline]
fn slice<'a>(text: &'a str, ends: &[usize], number: u32) -> &'a str {
    let start = if number == 0 { 0 } else { ends[number as usize - 1] };
    &text[start..ends[number as usize]]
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
        slice(&self.text, &self.ends, number)
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &str> {
        (0..self.len() as u32).map(|number| self.name(number))
    }

    #[inline]
    pub fn number(&self, name: &str) -> Option<u32> {
        self.find(name.as_bytes())
    }

    #[inline]
    fn find(&self, name: &[u8]) -> Option<u32> {
        self.numbers.find(self.hasher.hash_one(name), |&number| self.name(number).as_bytes() == name).copied()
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
        numbers.insert_unique(hasher.hash_one(name.as_bytes()), number, |&other| {
            hasher.hash_one(slice(text, ends, other).as_bytes())
        });
        number
    }

    /// Like [`Names::intern`], but only a new name is checked for being UTF-8.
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
    fn ids_stay_exact_and_sort_by_bytes() {
        let mut names = Names::default();
        let ids = ["phones", "é", "7", "Phones", "007", "same-prefix-b", "same-prefix-a", "7"];
        assert_eq!(ids.map(|id| names.intern(id)), [0, 1, 2, 3, 4, 5, 6, 2]);
        assert_eq!(names.in_byte_order(), [4, 2, 3, 0, 6, 5, 1]);
        assert_eq!(names.number("PHONES"), None);
    }
}
