//! Tells from their spread what the numbers in a column of ratings mean.

use anyhow::Result;
use crossrec_base::error::quoted;
use crossrec_base::refuse;
use crossrec_ingest::cells::conditions::condition;
use crossrec_ingest::options::shell_word;
use std::collections::BTreeMap;

/// Ratings are counted in steps of this size, and within these bounds, so that their table stays small.
const STEP: f64 = 0.01;
const LARGEST: f64 = 1000.0;

#[derive(Default)]
pub struct Ratings {
    counts: BTreeMap<i64, u64>,
    empty: u64,
}

/// Some of the rows, and whether they show interest or dislike.
pub struct Share {
    pub conditions: Vec<String>,
    pub is_dislike: bool,
}

impl Ratings {
    pub fn add(&mut self, rating: Option<f64>) {
        match rating {
            Some(rating) => {
                *self.counts.entry((rating.clamp(-LARGEST, LARGEST) / STEP).round() as i64).or_default() += 1
            }
            None => self.empty += 1,
        }
    }

    fn values(&self) -> impl DoubleEndedIterator<Item = (f64, u64)> {
        self.counts.iter().map(|(&steps, &rows)| (steps as f64 / STEP.recip(), rows))
    }

    fn rows(&self, fits: impl Fn(f64) -> bool) -> u64 {
        self.values().filter(|(value, _)| fits(*value)).map(|(_, rows)| rows).sum()
    }

    /// The shares that the rows fall into, and why. Without any, every row shows interest.
    pub fn shares(&self, column: &str, is_named: bool) -> Result<(Vec<Share>, Option<String>)> {
        let Some(((least, at_least), (most, _))) = self.values().next().zip(self.values().next_back()) else {
            return Ok(Default::default());
        };
        let share = |is_dislike: bool, tests: &[(&str, f64)]| Share {
            conditions: tests.iter().map(|(sign, value)| condition(column, sign, &value.to_string())).collect(),
            is_dislike,
        };
        let all = self.rows(|_| true);
        let are_whole = self.values().all(|(value, _)| value.fract() == 0.0);
        let liked = (most * 0.6).round();
        let hides = format!("{:?}, which only hides an item from its user", super::DISLIKE);
        // Some sites write 0 or -1 for a book that was read and not rated.
        let has_marker = most >= 3.0 && [0.0, -1.0].contains(&least) && self.rows(|value| value <= 0.0) == at_least;
        let lowest_real = self.rows(|value| value > 0.0 && value <= 1.0);
        let (mut shares, reason) = if least >= 0.0 && most > 10.0 && 2 * self.rows(|value| value <= most / 4.0) > all {
            let reason = format!(
                "most values of {} are small, and some reach {most}, so they are counts and every row shows interest",
                quoted(column)
            );
            return Ok((Vec::new(), Some(reason)));
        } else if !is_named && are_whole && least == 1.0 && most >= 3.0 && at_least >= 10 && 5 * at_least >= 2 * all {
            refuse!(
                "the values in column {column} are mostly 1, and may be counts or ratings. For counts, pass --user 1 --item 2; for ratings, pass --rating {column}"
            );
        } else if has_marker && (least < 0.0 || at_least > 3 * lowest_real) {
            let shares = vec![
                share(false, &[(">=", liked)]),
                share(false, &[("=", least)]),
                share(true, &[(">", 0.0), ("<", liked)]),
            ];
            (
                shares,
                format!(
                    "a rating of {least} stands for \"not rated\", and shows interest. Real ratings below {liked} are imported as {hides}"
                ),
            )
        } else if has_marker && at_least > lowest_real && at_least >= 10 {
            refuse!(
                "a rating of 0 may be the worst, or may stand for \"not rated\". To count every row as interest, pass --rating none; to keep the good ratings, pass --where {}",
                shell_word(&condition(column, ">=", &liked.to_string()))
            );
        } else if least < 0.0 && most > 0.0 {
            let shares = vec![share(false, &[(">", 0.0)]), share(true, &[("<", 0.0)])];
            (
                shares,
                format!("ratings below 0 are votes against, and are imported as {hides}. A rating of 0 is left out"),
            )
        } else if (least, most) == (0.0, 1.0) && are_whole {
            (
                vec![share(false, &[(">", 0.0)]), share(true, &[("=", 0.0)])],
                format!("ratings are 1 or 0, so those of 0 are imported as {hides}"),
            )
        } else if least < liked && (3.0..=100.0).contains(&most) {
            let shares = vec![share(false, &[(">=", liked)]), share(true, &[("<", liked)])];
            (shares, format!("ratings go down to {least}, so those below {liked} are imported as {hides}"))
        } else {
            return Ok(Default::default());
        };
        if self.empty > 0 {
            shares.push(Share { conditions: vec![condition(column, "=", "")], is_dislike: false });
        }
        Ok((shares, Some(reason)))
    }
}
