//! What training found out about the second stage, which reorders the blend's best items for a user.

use super::mean::Mean;
use serde::{Deserialize, Serialize};

/// This file holds the net of each goal that has one.
pub const NETS: &str = "serving/second_stage.json";
/// The name of the table of what the second stage knows about each item.
pub const ITEM_STATISTICS: &str = "item_statistics";
/// With fewer held-out users, a net could not show that it helps.
pub const LEAST_USERS: usize = 600;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct SecondStage {
    pub is_kept: bool,
    /// This is absent if there were too few users to try.
    pub ndcg: Option<BeforeAndAfter>,
    /// Each feature's share in how far the second stage moves the results, the largest first.
    pub importance: Vec<(String, f64)>,
}

/// A measure without the second stage and with it, on users that it was not fitted on.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct BeforeAndAfter {
    pub users: u64,
    pub before: f64,
    pub after: f64,
    /// This is the standard error of the difference.
    pub standard_error: f64,
}

impl BeforeAndAfter {
    /// Each pair holds one user's measure before and after. Those of the `users` who have no pair scored 0 both times.
    pub fn of(mut pairs: Vec<[f32; 2]>, users: usize) -> Self {
        pairs.resize(pairs.len().max(users), [0.0; 2]);
        let pairs = || pairs.iter().map(|pair| pair.map(f64::from));
        Self {
            users: users as u64,
            before: Mean::of(pairs().map(|[before, _]| before)).value,
            after: Mean::of(pairs().map(|[_, after]| after)).value,
            standard_error: Mean::of(pairs().map(|[before, after]| after - before)).standard_error,
        }
    }
}
