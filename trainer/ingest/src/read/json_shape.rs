//! The one Arrow type that holds all JSON values of a column. Where they disagree, that type is text.

use crate::cells::texts::json_field;
use arrow::datatypes::{DataType, Field, Fields};
use crossrec_base::{json, limits};
use serde_json::Value;

#[derive(Default)]
pub enum JsonShape {
    #[default]
    Unknown,
    Scalar(DataType),
    List(Box<Self>),
    Object(Vec<(String, Self)>),
    /// The values disagree, or have too many different keys.
    Mixed,
}

impl JsonShape {
    /// Makes the shape hold the value too.
    pub fn widen(&mut self, value: &Value) {
        let scalar = match value {
            Value::Null => return,
            Value::Bool(_) => DataType::Boolean,
            Value::Number(number) if number.is_i64() => DataType::Int64,
            Value::Number(number) if number.is_f64() => DataType::Float64,
            _ => DataType::Utf8,
        };
        match (&mut *self, value) {
            (Self::Unknown, Value::Array(_) | Value::Object(_)) => {
                *self = if value.is_array() { Self::List(Box::default()) } else { Self::Object(Vec::new()) };
                self.widen(value);
            }
            (Self::List(inner), Value::Array(elements)) => elements.iter().for_each(|element| inner.widen(element)),
            (Self::Object(shapes), Value::Object(object)) => {
                for (key, inner) in object {
                    let place = shapes.iter().position(|(name, _)| name == key).unwrap_or(shapes.len());
                    if place == limits::TABLE_COLUMNS {
                        return *self = Self::Mixed;
                    } else if place == shapes.len() {
                        shapes.push((key.clone(), Self::Unknown));
                    }
                    shapes[place].1.widen(inner);
                }
            }
            (_, Value::Array(_) | Value::Object(_)) | (Self::List(_) | Self::Object(_) | Self::Mixed, _) => {
                *self = Self::Mixed
            }
            (Self::Unknown, _) => *self = Self::Scalar(scalar),
            (Self::Scalar(known), _) if *known == scalar => {}
            (Self::Scalar(known), _) if known.is_numeric() && scalar.is_numeric() => *known = DataType::Float64,
            (Self::Scalar(known), _) => *known = DataType::Utf8,
        }
    }

    pub fn is_mixed(&self) -> bool {
        matches!(self, Self::Mixed)
    }

    pub fn fields(&self) -> Fields {
        let Self::Object(shapes) = self else { return Fields::empty() };
        shapes.iter().map(|(name, shape)| shape.field(name)).collect()
    }

    /// Whatever was always null becomes text, since SQL can do most with text.
    fn field(&self, name: &str) -> Field {
        let data_type = match self {
            Self::Unknown => DataType::Utf8,
            Self::Scalar(data_type) => data_type.clone(),
            Self::List(inner) => DataType::List(inner.field("item").into()),
            Self::Object(shapes) if !shapes.is_empty() => DataType::Struct(self.fields()),
            Self::Object(_) | Self::Mixed => return json_field(name),
        };
        Field::new(name, data_type, true)
    }
}

/// Spells out as text the parts of a value that the type holds as text. A number that has lost digits is an error.
pub fn fit(value: &mut Value, data_type: &DataType) -> Result<(), String> {
    match (value, data_type) {
        (Value::Array(elements), DataType::List(inner)) => {
            elements.iter_mut().try_for_each(|element| fit(element, inner.data_type()))?;
        }
        (Value::Object(object), DataType::Struct(fields)) => {
            for field in fields {
                object.get_mut(field.name()).map(|inner| fit(inner, field.data_type())).transpose()?;
            }
        }
        (value @ Value::Number(_), DataType::Utf8) => *value = json::id_text(value.take())?.into(),
        (value @ (Value::Bool(_) | Value::Array(_) | Value::Object(_)), DataType::Utf8) => {
            *value = value.to_string().into();
        }
        _ => {}
    }
    Ok(())
}
