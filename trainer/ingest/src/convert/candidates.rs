//! Chooses among the values that several rows give one property of one item.

use crate::cells::names::plain;
use crate::cells::numbers;
use crossrec_base::json;
use crossrec_base::time::Millis;
use itertools::Itertools;
use serde_json::Value;

/// The most values that are kept for one property of one item.
const MOST_VALUES: usize = 100;

/// The distinct values that rows give one property of one item.
#[derive(Default, Clone)]
pub struct Candidates {
    /// Each value comes with the number of its rows and their newest time.
    values: Vec<(Value, u64, Option<Millis>)>,
}

impl Candidates {
    pub fn add(&mut self, value: Value, time: Option<Millis>) {
        if let Some(known) = self.values.iter_mut().find(|known| known.0 == value) {
            known.1 += 1;
            known.2 = known.2.max(time);
        } else if !value.is_null() && (self.values.len() < MOST_VALUES || time.is_some()) {
            if self.values.len() == MOST_VALUES {
                self.values.swap_remove(self.values.iter().position_min_by_key(|known| known.2).unwrap_or(0));
            }
            // Most properties have one value, and a list would set room aside for four.
            self.values.reserve_exact(usize::from(self.values.is_empty()));
            self.values.push((value, 1, time));
        }
    }

    pub fn is_empty(&self) -> bool {
        self.values.is_empty()
    }

    /// Whether [`Candidates::merged`] has to choose. Rows with times are a history, and do not disagree.
    pub fn disagree(&self) -> bool {
        self.values.len() > 1 && self.values[0].2.is_none()
    }

    /// The newest value, or the commonest, or the first. Variants add up their stock, and list whatever else differs.
    pub fn merged(self, name: &str, of_variants: bool) -> Value {
        let is_stock = ["qty", "quantity", "stock", "inventory"].iter().any(|word| plain(name).contains(word));
        let stock =
            self.values.iter().map(|(value, rows, _)| Some(value.as_f64()? * *rows as f64)).sum::<Option<f64>>();
        match stock {
            Some(stock) if of_variants && is_stock && !self.is_empty() => numbers::to_json(stock),
            _ if of_variants && self.disagree() => {
                self.values.iter().flat_map(|known| json::as_list(&known.0)).unique().cloned().collect()
            }
            _ => self
                .values
                .into_iter()
                .rev()
                .max_by_key(|known| (known.2, known.1))
                .map_or(Value::Null, |known| known.0),
        }
    }
}
