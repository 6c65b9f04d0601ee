//! The rankings that count events: popular, trending and hot.

use crossrec_base::time::{Millis, NO_TIME};
use crossrec_schemas::config::{RankingParams, RankingType};

/// What an event adds to its target's rank, or `None` if it lies outside the ranking's window.
#[inline]
pub fn contribution(ranking: &RankingParams, now: Millis, time: Millis) -> Option<i64> {
    // The oldest part of the window comes first. Newer minus older is the slope, and three parts give its change.
    let parts: &[i64] = match ranking.method {
        RankingType::Popular if time == NO_TIME => return Some(1),
        RankingType::Popular => &[1],
        RankingType::Trending => &[-1, 1],
        RankingType::Hot => &[1, -2, 1],
        _ => return None,
    };
    let end = ranking.end.unwrap_or(now);
    let start = end - ranking.duration;
    (start..end).contains(&time).then(|| match parts {
        [only] => *only,
        _ => parts[((time - start) * parts.len() as i64 / ranking.duration) as usize],
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn windows_hold_their_start_and_not_their_end() {
        let of = |method| {
            let ranking = RankingParams { name: String::new(), method, kinds: vec![0], duration: 6, end: None };
            [NO_TIME, 3, 4, 5, 6, 7, 8, 9, 10].map(|time| contribution(&ranking, 10, time).unwrap_or(0))
        };
        assert_eq!(of(RankingType::Popular), [1, 0, 1, 1, 1, 1, 1, 1, 0]);
        assert_eq!(of(RankingType::Trending), [0, 0, -1, -1, -1, 1, 1, 1, 0]);
        assert_eq!(of(RankingType::Hot), [0, 0, 1, 1, -2, -2, 1, 1, 0]);
    }
}
