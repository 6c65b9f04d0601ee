//! Checks that a number in the config lies within its bounds, or gives its default.

use anyhow::Result;
use crossrec_base::json::Count;
use crossrec_base::require;

pub fn count(key: &str, given: &Option<Count>, default: usize, most: usize) -> Result<usize> {
    let value = given.as_ref().map_or(default, |count| count.0);
    require!(value >= 1, "{key} must be at least 1");
    require!(value <= most, "{key} is {value}, past the limit of {most}");
    Ok(value)
}

pub fn number(key: &str, given: Option<f64>, default: f64, most: f64) -> Result<f64> {
    let value = given.unwrap_or(default);
    require!((0.0..=most).contains(&value), "{key} is {value}; it must be from 0 to {most}");
    Ok(value)
}
