//! Refuses a key that stands twice in one JSON object, since a parser would drop its first value in silence.

use crate::bad_input;
use crate::error::quoted;
use crate::json::without_byte_order_mark;
use anyhow::Result;
use serde::de::{self, Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};

/// Gives the refusal for a key that stands twice. Only `comment` may, since JSON has no other way to write notes.
pub fn refusal(key: &str) -> Option<String> {
    (key != "comment").then(|| format!("the key {} stands twice; put both values under one", quoted(key)))
}

/// Checks a text that is known to be JSON.
pub fn check(text: &[u8]) -> Result<()> {
    serde_json::from_slice::<WithoutRepeatedKeys>(without_byte_order_mark(text))
        .map(drop)
        .map_err(|error| bad_input!("{error}"))
}

/// Any JSON value in which no key stands twice.
struct WithoutRepeatedKeys;

impl<'de> Deserialize<'de> for WithoutRepeatedKeys {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self)
    }
}

impl<'de> Visitor<'de> for WithoutRepeatedKeys {
    type Value = Self;

    fn expecting(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.write_str("JSON")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Self, A::Error> {
        let mut seen = foldhash::HashSet::default();
        while let Some(key) = entries.next_key::<String>()? {
            if let Some(message) = seen.replace(key).as_deref().and_then(refusal) {
                return Err(de::Error::custom(message));
            }
            entries.next_value::<Self>()?;
        }
        Ok(self)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut elements: A) -> Result<Self, A::Error> {
        while elements.next_element::<Self>()?.is_some() {}
        Ok(self)
    }

    fn visit_str<E>(self, _: &str) -> Result<Self, E> {
        Ok(self)
    }

    fn visit_u64<E>(self, _: u64) -> Result<Self, E> {
        Ok(self)
    }

    fn visit_i64<E>(self, _: i64) -> Result<Self, E> {
        Ok(self)
    }

    fn visit_f64<E>(self, _: f64) -> Result<Self, E> {
        Ok(self)
    }

    fn visit_bool<E>(self, _: bool) -> Result<Self, E> {
        Ok(self)
    }

    fn visit_unit<E>(self) -> Result<Self, E> {
        Ok(self)
    }
}
