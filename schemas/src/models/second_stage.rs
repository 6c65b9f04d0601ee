//! What training found out about the second stage, which reorders the blend's best items for a user.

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
    pub ndcg: Option<Comparison>,
    /// Each feature's share in how far the second stage moves the results, the largest first.
    pub importance: Vec<(String, f64)>,
}

/// A measure without the second stage and with it, on users that it was not fitted on.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Comparison {
    pub users: u64,
    pub before: f64,
    pub after: f64,
    /// This is the standard error of the difference.
    pub standard_error: f64,
}

impl Comparison {
    /// Those of the `users` who have no pair scored 0 both times.
    pub fn of<'a>(pairs: impl Iterator<Item = &'a [f32; 2]>, users: usize) -> Self {
        let mut before = 0.0;
        let mut after = 0.0;
        let mut squares = 0.0;
        let count = users.max(1) as f64;
        for pair in pairs {
            let [old, new] = pair.map(f64::from);
            before += old;
            after += new;
            squares += (new - old) * (new - old);
        }
        let variance = (squares - (after - before) * (after - before) / count).max(0.0);
        Self {
            users: users as u64,
            before: before / count,
            after: after / count,
            standard_error: variance.sqrt() / count,
        }
    }
}
