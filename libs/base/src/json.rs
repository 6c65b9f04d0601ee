//! Reading users' JSON so that an error names its place.

use crate::error::quoted;
use crate::{bad_input, limits, require, time};
use anyhow::Result;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::{self, Deserializer};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::borrow::Cow;
use std::collections::BTreeMap;

/// The parser gives keys that start so a meaning of its own, and would read their text as JSON.
const PARSER_KEYS: &str = "$serde_json::private::";

/// Refuses deep nesting before any recursive parser sees it.
pub fn check_nesting(text: &[u8]) -> Result<()> {
    check_shape(text, limits::NESTING, usize::MAX)
}

fn check_shape(text: &[u8], most_levels: usize, most_values: usize) -> Result<()> {
    let mut depth = 0usize;
    let mut values = 0usize;
    let mut at = 0;
    let mut string = &text[..0];
    while let Some(&byte) = text.get(at) {
        at += 1;
        match byte {
            b'"' => {
                let start = at - 1;
                while text.get(at).is_some_and(|&byte| byte != b'"') {
                    at += if text[at] == b'\\' { 2 } else { 1 };
                }
                at = text.len().min(at + 1);
                string = &text[start..at];
            }
            b':' if matches!(string, [_, b'$' | b'\\', ..]) => {
                let key = serde_json::from_slice::<String>(std::mem::take(&mut string)).unwrap_or_default();
                require!(!key.starts_with(PARSER_KEYS), "the key {} is reserved; use another", quoted(&key));
            }
            b'[' | b'{' => {
                depth += 1;
                values += 1;
                require!(depth <= most_levels, "the JSON is nested past the limit of {most_levels} levels");
            }
            b']' | b'}' => depth = depth.saturating_sub(1),
            b',' => values += 1,
            _ => {}
        }
    }
    require!(values <= most_values, "the JSON has {values} values, past the limit of {most_values}");
    Ok(())
}

/// Parses strict JSON, within the limit on nesting.
pub fn parse(text: &[u8]) -> Result<Value> {
    parse_within(text, limits::NESTING, usize::MAX)
}

/// Checks both limits before it builds anything.
pub fn parse_within(text: &[u8], most_levels: usize, most_values: usize) -> Result<Value> {
    check_shape(text, most_levels, most_values)?;
    let text = without_byte_order_mark(text);
    serde_json::from_slice(text).map_err(|error| match text.contains(&0) {
        true => bad_input!("the text has zero bytes, as UTF-16 has; send it as UTF-8"),
        false => bad_input!("not valid JSON: {error}"),
    })
}

pub(crate) fn without_byte_order_mark(text: &[u8]) -> &[u8] {
    text.strip_prefix(b"\xef\xbb\xbf").unwrap_or(text)
}

/// Converts a JSON object to `T`, and lists the paths of the keys that `T` does not know.
pub fn convert<T: de::DeserializeOwned>(value: &Value) -> Result<(T, Vec<Vec<String>>)> {
    require!(value.is_object(), "expected a JSON object, in braces");
    let mut unknown = Vec::new();
    let mut note = |path: serde_ignored::Path| {
        if unknown.len() < 1000 {
            unknown.push(segments(&path));
        }
    };
    let converted = serde_path_to_error::deserialize(serde_ignored::Deserializer::new(value, &mut note));
    let converted = converted.map_err(|error| {
        let cause: String = error.inner().to_string().chars().take(500).collect();
        match error.path().to_string().as_str() {
            "." => bad_input!("{cause}"),
            path => bad_input!("{path}: {cause}"),
        }
    })?;
    Ok((converted, unknown))
}

fn segments(path: &serde_ignored::Path) -> Vec<String> {
    use serde_ignored::Path;
    let (parent, last) = match path {
        Path::Root => return Vec::new(),
        Path::Seq { parent, index } => (parent, Some(index.to_string())),
        Path::Map { parent, key } => (parent, Some(key.clone())),
        Path::Some { parent } | Path::NewtypeStruct { parent } | Path::NewtypeVariant { parent } => (parent, None),
    };
    segments(parent).into_iter().chain(last).collect()
}

/// The text of a string, a number or a boolean. `10.0` and `10` are one number, so both give `10`.
pub fn scalar_text(value: &Value) -> Option<Cow<'_, str>> {
    match value {
        Value::String(text) => Some(text.into()),
        Value::Bool(truth) => Some(truth.to_string().into()),
        Value::Number(number) if number.is_f64() => Some(number.as_f64()?.to_string().into()),
        Value::Number(number) => Some(number.to_string().into()),
        _ => None,
    }
}

/// The exact text of an id given as a string or a number.
pub fn id_text(value: Value) -> Result<String, String> {
    let text = match value {
        Value::String(text) => text,
        // Past 2^53 the parser has already rounded the digits.
        Value::Number(number) if number.is_f64() && number.as_f64().is_some_and(|n| n.abs() > 9e15) => {
            return Err("this number is too long to be kept exactly; put it in quotes".into());
        }
        Value::Number(_) => scalar_text(&value).unwrap_or_default().into_owned(),
        _ => return Err("expected text or a number".into()),
    };
    check_id_length(&text).map(|()| text)
}

pub fn check_id_length(id: &str) -> Result<(), String> {
    match id.len() {
        0..=limits::ID_BYTES => Ok(()),
        length => Err(format!("{} has {length} bytes, past the limit of {}", quoted(id), limits::ID_BYTES)),
    }
}

/// Defines a wrapper that is read from any JSON value by a function, with its JSON Schema.
macro_rules! json_value_type {
    ($(#[$doc:meta])* $name:ident($inner:ty), $schema:tt, $read:expr) => {
        $(#[$doc])*
        #[derive(Debug, Clone, PartialEq, Serialize)]
        pub struct $name(pub $inner);

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                let read: fn(Value) -> Result<$inner, String> = $read;
                read(Value::deserialize(deserializer)?).map(Self).map_err(de::Error::custom)
            }
        }

        impl JsonSchema for $name {
            fn schema_name() -> Cow<'static, str> {
                stringify!($name).into()
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                json_schema!($schema)
            }
        }

        impl std::ops::Deref for $name {
            type Target = $inner;

            fn deref(&self) -> &$inner {
                &self.0
            }
        }
    };
}

json_value_type!(
    /// An id: exact, case-sensitive text. A JSON number counts as its text.
    Id(String),
    {"type": ["string", "number"]},
    id_text
);

json_value_type!(
    /// A rule's values as text. A single value counts as a list of one.
    Values(Vec<String>),
    {"type": ["array", "string", "number", "boolean"], "items": {"type": ["string", "number", "boolean"]}},
    |value| {
        let texts = as_list(&value).iter().map(|value| scalar_text(value).map(Cow::into_owned));
        texts.collect::<Option<_>>().ok_or_else(|| "expected a list of strings, numbers or booleans".into())
    }
);

json_value_type!(
    /// An ISO 8601 date.
    Date(time::Millis),
    {"type": "string", "format": "date-time"},
    |value| value.as_str().and_then(time::parse_iso).ok_or_else(|| expected("a date such as 2025-01-31T12:00:00Z", &value))
);

json_value_type!(
    /// Seconds, or text such as "3 days".
    Duration(time::Millis),
    {"type": ["string", "number"], "description": "Seconds, or text such as \"3 days\""},
    |value| time::parse_duration(&text_or_json(&value))
);

json_value_type!(
    /// A duration that decides which events count.
    Window(time::Millis),
    {"type": ["string", "number"], "description": "Text such as \"365 days\", or the seconds of at least a day"},
    |value| time::parse_window(&text_or_json(&value))
);

json_value_type!(
    /// A count, which some clients send as `10.0`.
    Count(usize),
    {"type": "integer", "minimum": 0},
    |value| {
        let whole = value.as_f64().filter(|number| *number >= 0.0 && number.fract() == 0.0);
        whole.map(|number| number as usize).ok_or_else(|| expected("a whole number, 0 or more", &value))
    }
);

json_value_type!(
    /// Any whole number, signed or not.
    Seed(u64),
    {"type": "integer"},
    |value| value.as_u64().or(value.as_i64().map(|n| n as u64)).ok_or_else(|| expected("a whole number", &value))
);

json_value_type!(
    /// A number or a date that ends a range.
    Limit((Scale, f64)),
    {"type": ["string", "number"]},
    |value| measure(&value).ok_or_else(|| expected("a number, or a date such as 2025-01-31T12:00:00Z", &value))
);

/// Reads a number, or an optional one, and words its refusal for people rather than in Rust's types.
pub fn number<'de, D: Deserializer<'de>, T: de::DeserializeOwned>(deserializer: D) -> Result<T, D::Error> {
    let value = Value::deserialize(deserializer)?;
    T::deserialize(&value).map_err(|_| de::Error::custom(expected("a number", &value)))
}

/// [`number`] for each value of an object.
pub fn numbers_by_name<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Option<BTreeMap<String, Option<f32>>>, D::Error> {
    #[derive(Deserialize)]
    struct Number(#[serde(deserialize_with = "number")] Option<f32>);
    let given = Option::<BTreeMap<String, Number>>::deserialize(deserializer)?;
    Ok(given.map(|given| given.into_iter().map(|(name, number)| (name, number.0)).collect()))
}

fn expected(what: &str, found: &Value) -> String {
    format!("expected {what}, not {}", quoted(&text_or_json(found)))
}

fn text_or_json(value: &Value) -> Cow<'_, str> {
    scalar_text(value).unwrap_or_else(|| value.to_string().into())
}

/// A list's elements, or the value as a list of one.
pub fn as_list(value: &Value) -> &[Value] {
    value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice)
}

/// Numbers and dates never compare with each other.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize)]
pub enum Scale {
    Number,
    Date,
}

/// Where a value lies in a range. Text that spells a number or a date counts as one.
pub fn measure(value: &Value) -> Option<(Scale, f64)> {
    let number = value.as_f64().or_else(|| value.as_str()?.parse().ok()).filter(|number: &f64| number.is_finite());
    // Adding zero turns -0 into 0, which would otherwise sort apart.
    let date = || Some((Scale::Date, time::parse_iso(value.as_str()?)? as f64));
    number.map(|number| (Scale::Number, number + 0.0)).or_else(date)
}
