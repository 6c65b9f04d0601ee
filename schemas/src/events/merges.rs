//! Which ids are one person, and how a `$delete` of one id reaches the others.
//!
//! The outcome depends only on the set of merges and deletions, and not on the order in which they are noted:
//! 1. A merge whose ids were both deleted after it is spent, and says nothing.
//! 2. The others count from the oldest on, unless one would give a person more ids than the limit.
//! 3. A deletion passes along the merges that came before it, and ends them.

use super::Stamp;
use crate::limits::IDS_PER_PERSON;
use foldhash::{HashMap, HashSet};
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// What the `$delete` events of one entity have removed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Deletion {
    /// Every event that counts before this.
    pub stamp: Stamp,
    /// After a `$delete` that was sent to the event server, also every event that arrived before it.
    pub arrived_before: Option<i64>,
}

impl Deletion {
    pub fn removes(&self, stamp: Stamp) -> bool {
        stamp < self.stamp || Some(stamp.1) < self.arrived_before
    }

    /// Removes what either does.
    pub(super) fn with(self, other: Option<Self>) -> Self {
        other.map_or(self, |other| Self {
            stamp: self.stamp.max(other.stamp),
            arrived_before: self.arrived_before.max(other.arrived_before),
        })
    }
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Merge {
    pub stamp: Stamp,
    pub ids: [String; 2],
    pub event_id: Option<String>,
}

/// An id's own deletion.
pub(super) type Deletions<'a> = &'a dyn Fn(&str) -> Option<Deletion>;

pub(super) fn is_spent(ids: [&str; 2], stamp: Stamp, own: Deletions) -> bool {
    ids.into_iter().all(|id| own(id).is_some_and(|deletion| deletion.removes(stamp)))
}

#[derive(Debug, Clone, Default, PartialEq)]
pub(super) struct Merges {
    /// Sorted, under each of their ids.
    by_id: HashMap<String, Vec<Arc<Merge>>>,
    /// Each person's sorted ids, under each of them.
    persons: HashMap<String, Arc<[String]>>,
    /// The deletions that have reached an id from another.
    pub inherited: HashMap<String, Deletion>,
}

impl Merges {
    pub fn is_empty(&self) -> bool {
        self.by_id.is_empty()
    }

    /// Takes effect with [`Merges::settle`].
    pub fn add(&mut self, merge: Merge) {
        let merge = Arc::new(merge);
        for id in merge.ids.iter().filter(|_| merge.ids[0] != merge.ids[1]) {
            let known = self.by_id.entry(id.clone()).or_default();
            if let Err(at) = known.binary_search(&merge) {
                known.insert(at, merge.clone());
            }
        }
    }

    /// Removes some merges of an id, and returns their ids, which are still to be settled.
    pub fn remove(&mut self, id: &str, goes: impl Fn(&Merge) -> bool) -> Vec<String> {
        let gone: Vec<Arc<Merge>> =
            self.by_id.get(id).into_iter().flatten().filter(|merge| goes(merge)).cloned().collect();
        let ids = Vec::from_iter(gone.iter().flat_map(|merge| merge.ids.clone()));
        ids.iter().for_each(|id| {
            self.by_id.get_mut(id).into_iter().for_each(|known| known.retain(|merge| !gone.contains(merge)))
        });
        ids
    }

    pub fn all(&self) -> impl Iterator<Item = &Merge> {
        self.by_id
            .iter()
            .flat_map(|(id, merges)| merges.iter().filter(move |merge| merge.ids[0] == *id).map(Arc::as_ref))
    }

    /// Empty for an id that is alone.
    pub fn person(&self, id: &str) -> &[String] {
        if self.persons.is_empty() { &[] } else { self.persons.get(id).map_or(&[], |ids| ids) }
    }

    /// Works out the persons that these ids are connected with.
    pub fn settle<'a>(&mut self, ids: impl IntoIterator<Item = &'a str>, own: Deletions) {
        let mut done = HashSet::default();
        for id in ids {
            if self.by_id.contains_key(id) && !done.contains(id) {
                self.settle_around(id, own, &mut done);
            }
        }
    }

    fn settle_around(&mut self, start: &str, own: Deletions, done: &mut HashSet<String>) {
        let (mut ids, mut numbers, mut merges) = (vec![start.to_owned()], HashMap::default(), Vec::new());
        numbers.insert(start.to_owned(), 0);
        let mut next = 0;
        while let Some(id) = ids.get(next).cloned() {
            for merge in &self.by_id[&id] {
                let ends = merge.ids.each_ref().map(|id| match numbers.get(id) {
                    Some(&number) => number,
                    None => {
                        ids.push(id.clone());
                        numbers.insert(id.clone(), ids.len() - 1);
                        ids.len() - 1
                    }
                });
                if merge.ids[0] == id && !is_spent([&merge.ids[0], &merge.ids[1]], merge.stamp, own) {
                    merges.push((merge.clone(), ends));
                }
            }
            next += 1;
        }
        merges.sort();
        let mut groups = Groups::new(ids.len());
        merges.retain(|(_, ends)| groups.join(*ends));

        let mut deletions = Vec::from_iter(ids.iter().map(|id| own(id)));
        loop {
            let before = deletions.clone();
            for (merge, [a, b]) in &merges {
                for (from, to) in [(*a, *b), (*b, *a)] {
                    if let Some(deletion) = deletions[from].filter(|deletion| deletion.removes(merge.stamp)) {
                        deletions[to] = Some(deletion.with(deletions[to]));
                    }
                }
            }
            if before == deletions {
                break;
            }
        }
        let mut groups = Groups::new(ids.len());
        let standing = merges
            .iter()
            .filter(|(merge, ends)| !deletions[ends[0]].is_some_and(|deletion| deletion.removes(merge.stamp)));
        standing.for_each(|(_, ends)| _ = groups.join(*ends));

        for (id, deletion) in ids.iter().zip(deletions) {
            self.persons.remove(id);
            self.inherited.remove(id);
            self.inherited.extend(deletion.filter(|_| deletion != own(id)).map(|deletion| (id.clone(), deletion)));
            if self.by_id[id].is_empty() {
                self.by_id.remove(id);
            }
        }
        for members in groups.members.iter().filter(|members| members.len() > 1) {
            let mut person = Vec::from_iter(members.iter().map(|&member| ids[member].clone()));
            person.sort();
            let person: Arc<[String]> = person.into();
            self.persons.extend(person.iter().map(|id| (id.clone(), person.clone())));
        }
        done.extend(ids);
    }
}

struct Groups {
    group_of: Vec<usize>,
    members: Vec<Vec<usize>>,
}

impl Groups {
    fn new(ids: usize) -> Self {
        Self { group_of: (0..ids).collect(), members: (0..ids).map(|id| vec![id]).collect() }
    }

    /// False if that would be past the limit.
    fn join(&mut self, ends: [usize; 2]) -> bool {
        let [a, b] = ends.map(|id| self.group_of[id]);
        let fits = self.members[a].len() + self.members[b].len() <= IDS_PER_PERSON;
        if a != b && fits {
            let moved = std::mem::take(&mut self.members[b]);
            moved.iter().for_each(|&id| self.group_of[id] = a);
            self.members[a].extend(moved);
        }
        a == b || fits
    }
}
