//! Mahout's item similarities, for the item ranking engine and for `itemsimilarity`.

use crate::llr::llr;
use crate::sparse::SparseRows;
use crate::top::{Correlator, Top};
use bytemuck::{Pod, Zeroable};

/// A sum of squares this small, next to the raw one, is rounding error and not variance.
const NO_VARIANCE: f64 = 1e-12;

#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Formula {
    Cooccurrence,
    LogLikelihood,
    Tanimoto,
    CityBlock,
    /// Over the users that both items have.
    CommonEuclidean,
    CommonPearson,
    CommonCosine,
    /// Over whole columns, with 0 for a missing rating.
    ColumnEuclidean,
    ColumnPearson,
    ColumnCosine,
}

/// The ratings of one item, or of one item within an overlap.
#[derive(Debug, Clone, Copy, Default, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub struct Moments {
    pub count: f64,
    pub sum: f64,
    pub squares: f64,
}

impl Moments {
    #[inline]
    pub fn add(&mut self, rating: f32) {
        self.count += 1.0;
        self.sum += f64::from(rating);
        self.squares += f64::from(rating) * f64::from(rating);
    }

    fn mean(&self) -> f64 {
        self.sum / self.count
    }

    fn spread(&self) -> Option<f64> {
        Some(self.squares - self.sum * self.mean()).filter(|&spread| spread > NO_VARIANCE * self.squares)
    }
}

impl std::ops::AddAssign for Moments {
    fn add_assign(&mut self, other: Self) {
        *self =
            Self { count: self.count + other.count, sum: self.sum + other.sum, squares: self.squares + other.squares };
    }
}

/// The ratings that the common users of two items gave them.
#[derive(Debug, Clone, Copy, Default)]
pub struct CommonRatings {
    a: Moments,
    b: Moments,
    products: f64,
}

impl CommonRatings {
    #[inline]
    pub fn add(&mut self, a: f32, b: f32) {
        self.a.add(a);
        self.b.add(b);
        self.products += f64::from(a) * f64::from(b);
    }

    pub fn users(&self) -> u32 {
        self.a.count as u32
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Similarity {
    pub formula: Formula,
    /// Pushes a measure over common users away from 0 as their number grows.
    pub weighted: bool,
    pub users: u32,
    /// Whether pairs with no user in common are scored too. Only the city block measure can do that.
    pub include_disjoint: bool,
}

impl Similarity {
    /// `None` where the measure is undefined.
    pub fn between(&self, a: &Moments, b: &Moments, common: &CommonRatings) -> Option<f64> {
        let both = common.a.count;
        let products = common.products;
        if both == 0.0 && !self.scores_disjoint_pairs() {
            return None;
        }
        let distance_squared = |a: &Moments, b: &Moments| (a.squares - 2.0 * products + b.squares).max(0.0);
        let cosine = |a: &Moments, b: &Moments| products / (a.squares * b.squares).sqrt();
        let pearson = |a: &Moments, b: &Moments| {
            let centred = products - b.mean() * common.a.sum - a.mean() * common.b.sum + both * a.mean() * b.mean();
            Some(centred / (a.spread()? * b.spread()?).sqrt())
        };
        let value = match self.formula {
            Formula::Cooccurrence => both,
            Formula::LogLikelihood => 1.0 - 1.0 / (1.0 + llr(both as u32, a.count as u32, b.count as u32, self.users)),
            Formula::Tanimoto => both / (a.count + b.count - both),
            Formula::CityBlock => 1.0 / (1.0 + a.count + b.count - 2.0 * both),
            Formula::CommonEuclidean => {
                self.weigh(1.0 / (1.0 + (distance_squared(&common.a, &common.b) / both).sqrt()), both)
            }
            Formula::CommonPearson => self.weigh(pearson(&common.a, &common.b)?, both),
            Formula::CommonCosine => self.weigh(cosine(&common.a, &common.b), both),
            Formula::ColumnEuclidean => 1.0 / (1.0 + distance_squared(a, b).sqrt()),
            Formula::ColumnPearson => pearson(a, b)?,
            Formula::ColumnCosine => cosine(a, b),
        };
        value.is_finite().then_some(value)
    }

    fn scores_disjoint_pairs(&self) -> bool {
        self.include_disjoint && self.formula == Formula::CityBlock
    }

    fn weigh(&self, value: f64, both: f64) -> f64 {
        // No correlation can come out as 1e-17, which would pass the default threshold.
        let value = if value.abs() < NO_VARIANCE { 0.0 } else { value.clamp(-1.0, 1.0) };
        let warning = 1.0 - both / (f64::from(self.users) + 1.0);
        match (self.weighted, value < 0.0) {
            (false, _) => value,
            (true, false) => 1.0 - warning * (1.0 - value),
            (true, true) => -1.0 + warning * (1.0 + value),
        }
    }
}

/// Finds each item's most similar others within one range of columns. Scratch space of one thread.
pub struct SimilarityFinder<'a> {
    similarity: Similarity,
    columns: &'a [Moments],
    keep: usize,
    top: Top,
    overlaps: Vec<CommonRatings>,
    touched: Vec<u32>,
    /// With no user in common, the rarest items are the nearest.
    rarest_first: Vec<u32>,
}

impl<'a> SimilarityFinder<'a> {
    pub fn new(
        similarity: Similarity,
        columns: &'a [Moments],
        range: std::ops::Range<u32>,
        keep: usize,
        threshold: f64,
    ) -> Self {
        let mut rarest_first = Vec::new();
        if similarity.scores_disjoint_pairs() {
            rarest_first.extend(range.filter(|&column| columns[column as usize].count > 0.0));
            rarest_first.sort_by_key(|&column| columns[column as usize].count as u32);
        }
        let overlaps = vec![CommonRatings::default(); columns.len()];
        Self { similarity, columns, keep, top: Top::new(keep, threshold), overlaps, touched: vec![], rarest_first }
    }

    /// Appends the neighbours of `item`, best first. `ratings` are its users with their ratings.
    pub fn item(
        &mut self,
        item: u32,
        ratings: impl Iterator<Item = (u32, f32)>,
        b: &SparseRows,
        out: &mut Vec<Correlator>,
    ) {
        let own = &self.columns[item as usize];
        if own.count == 0.0 {
            return;
        }
        for (user, rating) in ratings {
            for (other, other_rating) in b.cells(user as usize) {
                let overlap = &mut self.overlaps[other as usize];
                if overlap.users() == 0 {
                    self.touched.push(other);
                }
                overlap.add(rating, other_rating);
            }
        }
        let disjoint = self.rarest_first.iter().filter(|&&other| self.overlaps[other as usize].users() == 0);
        self.touched.extend(disjoint.take(self.keep));
        for other in self.touched.drain(..) {
            let overlap = std::mem::take(&mut self.overlaps[other as usize]);
            let score = self.similarity.between(own, &self.columns[other as usize], &overlap);
            if let Some(score) = score
                && other != item
            {
                self.top.offer(Correlator { column: other, cooccurrences: overlap.users(), score });
            }
        }
        self.top.drain_into(out);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Of five users, a is rated 1, 2, 4, 5 by the first four, and b is rated 2, 1, 4 by the first three.
    fn similarity(formula: Formula, weighted: bool) -> f64 {
        let mut a = Moments::default();
        let mut b = Moments::default();
        let mut common = CommonRatings::default();
        for (x, y) in [(1.0, 2.0), (2.0, 1.0), (4.0, 4.0)] {
            a.add(x);
            b.add(y);
            common.add(x, y);
        }
        a.add(5.0);
        Similarity { formula, weighted, users: 5, include_disjoint: true }.between(&a, &b, &common).unwrap()
    }

    #[test]
    fn measures_equal_values_worked_by_arithmetic() {
        let ratio = 2.0 * (3.0 * 1.25f64.ln() + 0.625f64.ln() + 2.5f64.ln());
        for (formula, weighted, expected) in [
            (Formula::Cooccurrence, false, 3.0),
            (Formula::LogLikelihood, false, 1.0 - 1.0 / (1.0 + ratio)),
            (Formula::Tanimoto, false, 0.75),
            (Formula::CityBlock, false, 0.5),
            (Formula::CommonEuclidean, false, 1.0 / (1.0 + (2.0f64 / 3.0).sqrt())),
            (Formula::CommonPearson, false, 11.0 / 14.0),
            (Formula::CommonPearson, true, 25.0 / 28.0),
            (Formula::CommonCosine, false, 20.0 / 21.0),
            (Formula::ColumnEuclidean, false, 1.0 / (1.0 + 27f64.sqrt())),
            (Formula::ColumnPearson, false, 11.0 / 3.0 / (140.0f64 / 3.0).sqrt()),
            (Formula::ColumnCosine, false, 20.0 / (46.0f64 * 21.0).sqrt()),
        ] {
            assert!((similarity(formula, weighted) - expected).abs() < 1e-12, "{formula:?}");
        }
    }
}
