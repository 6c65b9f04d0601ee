//! The JSON form of the erasures, in a model and in a job for executors. It names nobody who was erased.
//!
//! It is read and written an entry at a time, so that it is never in memory twice.

use super::{Erasures, RefusedMerge};
use crate::Stamp;
use crate::deletion::{Deletion, HashedName, USER};
use crate::persons::Merge;
use crossrec_store::text_map::TextMap;
use itertools::Itertools;
use serde::de::{DeserializeSeed, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde::ser::SerializeMap;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use std::marker::PhantomData;
use std::path::Path;

struct MapEntries<'a, V>(&'a TextMap<V>);

impl<V: Clone + Serialize + serde::de::DeserializeOwned> Serialize for MapEntries<'_, V> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter())
    }
}

struct Elements<F>(F);

impl<I: Iterator<Item: Serialize>, F: Fn() -> I> Serialize for Elements<F> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.0())
    }
}

impl Serialize for Erasures {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut object = serializer.serialize_map(None)?;
        object.serialize_entry("entities", &MapEntries(&self.entities))?;
        object.serialize_entry("events", &MapEntries(&self.events))?;
        object.serialize_entry("merges", &Elements(|| self.persons.merges()))?;
        object.serialize_entry("refused", &Elements(|| self.refusals.iter().map(|(key, _)| key)))?;
        object.serialize_entry("withdrawn", &Elements(|| self.withdrawn.iter().sorted()))?;
        object.end()
    }
}

impl PartialEq for Erasures {
    fn eq(&self, other: &Self) -> bool {
        serde_json::to_vec(self).ok() == serde_json::to_vec(other).ok()
    }
}

/// Hands on each entry of an object, or each element of a list with an empty key.
struct EachEntry<V, F>(F, PhantomData<V>);

fn each<V, F: FnMut(&str, V)>(take: F) -> EachEntry<V, F> {
    EachEntry(take, PhantomData)
}

impl<'de, V: Deserialize<'de>, F: FnMut(&str, V)> DeserializeSeed<'de> for EachEntry<V, F> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de, V: Deserialize<'de>, F: FnMut(&str, V)> Visitor<'de> for EachEntry<V, F> {
    type Value = ();

    fn expecting(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.write_str("an object or a list")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut entries: A) -> Result<(), A::Error> {
        while let Some((key, value)) = entries.next_entry::<String, V>()? {
            self.0(&key, value);
        }
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut elements: A) -> Result<(), A::Error> {
        while let Some(value) = elements.next_element()? {
            self.0("", value);
        }
        Ok(())
    }
}

struct ErasuresBeingRead(Erasures);

impl<'de> Visitor<'de> for ErasuresBeingRead {
    type Value = Erasures;

    fn expecting(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.write_str("an object with entities and events")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut object: A) -> Result<Erasures, A::Error> {
        let Erasures { entities, events, withdrawn, persons, refusals, .. } = &mut self.0;
        while let Some(name) = object.next_key::<String>()? {
            match name.as_str() {
                "entities" => object.next_value_seed(each(|key, deletion| entities.insert(key, deletion)))?,
                // Models of the first release hold their deletions by name.
                "users" => object.next_value_seed(each(|user, stamp: Stamp| {
                    entities.insert(HashedName::of(USER, user).text(), Deletion { stamp, arrived_before: None });
                }))?,
                "events" => object.next_value_seed(each(|id, arrival| events.insert(id, arrival)))?,
                // Models of the second release also list the refused merges, after those that they lost to.
                "merges" => object.next_value_seed(each(|_, merge: Merge| {
                    if persons.has_room_for(&merge.ids) {
                        persons.join(merge, false);
                    }
                }))?,
                "refused" => {
                    object.next_value_seed(each(|_, key: String| refusals.insert(&key, RefusedMerge::default())))?
                }
                "withdrawn" => object.next_value_seed(each(|_, hash: u64| _ = withdrawn.insert(hash)))?,
                _ => drop(object.next_value::<IgnoredAny>()?),
            }
        }
        Ok(self.0)
    }
}

impl<'de> Deserialize<'de> for Erasures {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(ErasuresBeingRead(Self::default()))
    }
}

impl Erasures {
    /// Reads the JSON form into a scratch folder, if one is given.
    pub fn from_json(content: impl std::io::Read, scratch: Option<&Path>) -> serde_json::Result<Self> {
        serde_json::Deserializer::from_reader(std::io::BufReader::new(content))
            .deserialize_map(ErasuresBeingRead(Self::new(scratch)))
    }

    /// A copy that knows only which events were deleted by their id.
    pub fn only_of_events(&self, scratch: Option<&Path>) -> Self {
        let mut copy = Self::new(scratch);
        for (id, arrival) in self.events.iter() {
            copy.events.insert(&id, *arrival);
        }
        copy
    }
}
