//! Which ids are one person, and the merges that hold them together.
//!
//! The work for one merge is bounded by the limit on a person's ids, however many merges name the same id.

use super::Stamp;
use super::deletion::HashedName;
use crossrec_base::limits::IDS_PER_PERSON;
use crossrec_store::spill_map::SpillMap;
use crossrec_store::text_map::TextMap;
use itertools::Itertools;
use serde::{Deserialize, Serialize};
use std::borrow::Cow;
use std::sync::Arc;

/// A site may repeat a merge at every login. Past this many of one pair, a single entry stands for the rest.
const LISTED_PER_PAIR: usize = 4;

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Merge {
    pub stamp: Stamp,
    /// The entity, and then the target.
    pub ids: [String; 2],
    pub event_id: Option<String>,
    /// This entry stands for all repeats that are not listed, and has the latest one's stamp.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_summary: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Person {
    /// These are sorted.
    pub ids: Vec<String>,
    /// The stamp and the target of the oldest merge, which do not change when further ids join.
    pub oldest: (Stamp, String),
    /// The latest arrival of a merge that joined ids here, and of one that was refused.
    pub joined_at: i64,
    pub refused_at: i64,
}

#[derive(Debug, Clone, Default)]
pub(super) struct Persons {
    /// For each id that is joined with another, the id under which its person is filed.
    heads: TextMap<String>,
    persons: TextMap<Person>,
    /// The merges in force, by their pair of ids.
    links: TextMap<Vec<Merge>>,
}

fn pair_key(a: &str, b: &str) -> HashedName {
    HashedName::of(a.min(b), a.max(b))
}

impl Persons {
    pub fn new(spill: Option<&Arc<SpillMap>>) -> Self {
        Self { heads: TextMap::new(spill, b'h'), persons: TextMap::new(spill, b'p'), links: TextMap::new(spill, b'l') }
    }

    pub fn is_unused(&self) -> bool {
        self.heads.is_unused()
    }

    /// `None` for an id that is alone.
    #[inline]
    pub fn of(&self, id: &str) -> Option<Cow<'_, Person>> {
        self.persons.get(&self.heads.get(id)?)
    }

    pub fn all(&self) -> impl Iterator<Item = Cow<'_, Person>> {
        self.persons.iter().map(|(_, person)| person)
    }

    pub fn merges(&self) -> impl Iterator<Item = Merge> {
        self.links.iter().flat_map(|(_, merges)| merges.into_owned())
    }

    /// Whether joining the two ids would keep their person within the limit.
    pub fn has_room_for(&self, [a, b]: &[String; 2]) -> bool {
        match (self.of(a), self.of(b)) {
            (Some(person), _) if person.ids.binary_search(b).is_ok() => true,
            (a, b) => {
                [a, b].iter().map(|one| one.as_ref().map_or(1, |one| one.ids.len())).sum::<usize>() <= IDS_PER_PERSON
            }
        }
    }

    pub fn note_refusal(&mut self, merge: &Merge) {
        for head in merge.ids.iter().filter_map(|id| self.heads.cloned(id)).collect_vec() {
            if let Some(person) = self.persons.cloned(&head) {
                self.persons.insert(&head, Person { refused_at: person.refused_at.max(merge.stamp.1), ..person });
            }
        }
    }

    /// Brings a merge into force. One that `will_be_erased` must not vanish into a summary, which would outlive it.
    pub fn join(&mut self, merge: Merge, will_be_erased: bool) {
        self.unite(&merge);
        let key = pair_key(&merge.ids[0], &merge.ids[1]);
        let mut merges = self.links.cloned(key.text()).unwrap_or_default();
        match merges.iter().position(|known| known.is_summary) {
            _ if merges.contains(&merge) => return,
            Some(_) if will_be_erased => return,
            Some(at) => merges[at].stamp = merges[at].stamp.max(merge.stamp),
            None if will_be_erased || merges.len() < LISTED_PER_PAIR => merges.push(merge),
            None => merges.push(Merge { event_id: None, is_summary: true, ..merge }),
        }
        merges.shrink_to_fit();
        self.links.insert(key.text(), merges);
    }

    fn unite(&mut self, merge: &Merge) {
        let oldest = (merge.stamp, merge.ids[1].clone());
        let mut both = merge.ids.each_ref().map(|id| {
            let head = self.heads.cloned(id).unwrap_or_else(|| id.clone());
            let alone =
                || Person { ids: vec![id.clone()], oldest: oldest.clone(), joined_at: i64::MIN, refused_at: i64::MIN };
            (self.persons.cloned(&head).unwrap_or_else(alone), head)
        });
        both.sort_by_key(|(person, _)| person.ids.len());
        let [(smaller, old_head), (mut person, head)] = both;
        if old_head != head {
            self.persons.remove(&old_head);
            smaller.ids.iter().chain([&head]).for_each(|id| self.heads.insert(id, head.clone()));
            person.ids = person.ids.into_iter().merge(smaller.ids).collect();
            person.joined_at = person.joined_at.max(smaller.joined_at).max(merge.stamp.1);
            person.refused_at = person.refused_at.max(smaller.refused_at);
        }
        person.oldest = person.oldest.min(smaller.oldest).min(oldest);
        self.persons.insert(&head, person);
    }

    /// The merges in force among the ids of one person.
    pub fn merges_of(&self, person: &Person) -> Vec<Merge> {
        let pairs = person.ids.iter().tuple_combinations();
        pairs.filter_map(|(a, b)| self.links.cloned(pair_key(a, b).text())).flatten().collect()
    }

    /// Ends some merges of a person, who may fall into several. Returns whether that happened.
    pub fn end_merges(&mut self, person: &Person, ended: &[Merge], remaining: &[Merge]) -> bool {
        if ended.is_empty() {
            return false;
        }
        for merge in ended.iter().chain(remaining) {
            self.links.remove(pair_key(&merge.ids[0], &merge.ids[1]).text());
        }
        for id in &person.ids {
            self.heads.remove(id);
            self.persons.remove(id);
        }
        for merge in remaining {
            self.join(merge.clone(), !merge.is_summary);
        }
        self.of(&person.ids[0]).is_none_or(|now| now.ids.len() < person.ids.len())
    }
}
