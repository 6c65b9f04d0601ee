//! Scores from counts: Dunning's log-likelihood ratio of a 2 by 2 table, and idf.

/// A smaller ratio is rounding noise, and counts as zero.
pub const ZERO: f64 = 1e-9;

const TABLE_SIZE: u32 = 1 << 17;

fn x_ln_x(x: u32) -> f64 {
    if x == 0 { 0.0 } else { f64::from(x) * f64::from(x).ln() }
}

/// The terms are summed in one fixed order, so that every caller gets the same bits and ties fall alike.
#[inline(always)]
fn ratio(f: impl Fn(u32) -> f64, both: u32, na: u32, nb: u32, n: u32) -> f64 {
    // With millions of users the rounding error passes ZERO, so independence is decided on integers.
    if u64::from(both) * u64::from(n) == u64::from(na) * u64::from(nb) {
        return 0.0;
    }
    let margins = f(n) - f(na) - f(n - na) - f(nb) - f(n - nb);
    (2.0 * (margins + f(both) + f(na - both) + f(nb - both) + f(n - na - (nb - both)))).max(0.0)
}

/// Whether the counts can come from one table: `both` users have a and b, `na` have a, `nb` have b, of `n`.
pub fn is_table(both: u32, na: u32, nb: u32, n: u32) -> bool {
    both <= na.min(nb) && u64::from(na) + u64::from(nb - both) <= u64::from(n)
}

/// The ratio for counts that pass [`is_table`].
pub fn llr(both: u32, na: u32, nb: u32, n: u32) -> f64 {
    ratio(x_ln_x, both, na, nb, n)
}

/// Whether a and b meet more often than chance.
#[inline]
pub fn attract(both: u32, na: u32, nb: u32, n: u32) -> bool {
    u64::from(both) * u64::from(n) > u64::from(na) * u64::from(nb)
}

/// BM25's inverse document frequency of a term that `holders` of `documents` have: the original's ranking.
pub fn idf(holders: u64, documents: u64) -> f64 {
    (1.0 + (documents.saturating_sub(holders) as f64 + 0.5) / (holders as f64 + 0.5)).ln()
}

/// [`llr`] for one number of users, from tables of x ln x near 0 and near that number, where nearly all counts lie.
pub struct LlrTable {
    users: u32,
    low: Vec<f64>,
    high: Vec<f64>,
}

impl LlrTable {
    pub fn new(users: u32) -> Self {
        let offsets = 0..=users.min(TABLE_SIZE);
        Self { users, low: offsets.clone().map(x_ln_x).collect(), high: offsets.map(|d| x_ln_x(users - d)).collect() }
    }

    pub fn users(&self) -> u32 {
        self.users
    }

    #[inline]
    pub fn llr(&self, both: u32, na: u32, nb: u32) -> f64 {
        let f = |x: u32| match self.low.get(x as usize).or_else(|| self.high.get((self.users - x) as usize)) {
            Some(&known) => known,
            None => x_ln_x(x),
        };
        ratio(f, both, na, nb, self.users)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_users_with_nothing_in_common_with_two_others_give_eight_ln_two() {
        assert!((llr(2, 2, 2, 4) - 8.0 * 2f64.ln()).abs() < 1e-12);
    }

    #[test]
    fn independence_is_exactly_zero_at_any_size() {
        assert_eq!(llr(2, 2, 2, 2), 0.0);
        assert_eq!(llr(7_000, 700_000, 900_000, 90_000_000), 0.0);
    }

    #[test]
    fn the_table_gives_the_same_bits() {
        let table = LlrTable::new(1_000_000);
        for (both, na, nb) in [(1, 1, 1), (5, 90, 400_000), (200_000, 300_000, 900_000)] {
            assert_eq!(table.llr(both, na, nb), llr(both, na, nb, 1_000_000));
        }
    }
}
