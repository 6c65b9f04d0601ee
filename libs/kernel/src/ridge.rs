//! Non-negative ridge regression from counts: min |a - X w|² + lambda |w|² with w >= 0, by coordinate descent.

use crate::gram::Grams;
use fearless_simd::prelude::*;
use fearless_simd::{Level, dispatch, f32x16};

/// Sums run over a fixed number of lanes, so every instruction set rounds alike and gives the same model.
const LANES: usize = 16;
pub(crate) const MAX_SWEEPS: usize = 200;
/// Descent stops once no weight moves by more than this share of the largest.
pub(crate) const TOLERANCE: f32 = 1e-4;

type Lanes = [f32; LANES];

/// Scratch space of one thread. Members are taken in bands of [`LANES`], the last one padded with zeros.
#[derive(Default)]
pub struct Ridge {
    /// The strict lower triangle of X'X. The rows of band b have b + 1 vectors each.
    lower: Vec<Lanes>,
    /// Each member's counts with the later members of its band.
    within_band: Vec<Lanes>,
    targets: Vec<Lanes>,
    step_sizes: Vec<Lanes>,
    weights: Vec<Lanes>,
    /// The upper triangle times the weights, which the previous sweep gathered from the rows below.
    from_below: Vec<Lanes>,
}

impl Ridge {
    /// Regresses member `own` of `item` on its other members. Returns a weight per member, 0 for `own`.
    pub fn solve(&mut self, grams: &Grams, item: usize, members: usize, own: usize, lambda: f32) -> &[f32] {
        dispatch!(Level::new(), _ => load(self, grams, item, members, own, lambda));
        dispatch!(Level::new(), simd => descend(simd, self));
        &self.weights.as_flattened()[..members]
    }
}

/// Inlined, so that its loops are compiled for each instruction set.
#[inline(always)]
fn load(ridge: &mut Ridge, grams: &Grams, item: usize, members: usize, own: usize, lambda: f32) {
    let bands = members.div_ceil(LANES);
    for (vectors, length) in [
        (&mut ridge.lower, LANES * bands * (bands + 1) / 2),
        (&mut ridge.within_band, LANES * bands),
        (&mut ridge.targets, bands),
        (&mut ridge.step_sizes, bands),
        (&mut ridge.weights, bands),
        (&mut ridge.from_below, bands),
    ] {
        vectors.clear();
        vectors.resize(length, [0.0; LANES]);
    }
    let targets = ridge.targets.as_flattened_mut();
    let mut start = 0;
    for index in 0..members {
        let band = index / LANES;
        let lane = index % LANES;
        let row = ridge.lower[start..][..=band].as_flattened_mut();
        start += band + 1;
        grams.read_row(item, index, row);
        let curvature = std::mem::take(&mut row[index]) + lambda;
        ridge.step_sizes[band][lane] = if index == own || curvature <= 0.0 { 0.0 } else { 1.0 / curvature };
        for (earlier, &count) in ridge.within_band[LANES * band..][..LANES].iter_mut().zip(&row[LANES * band..]) {
            earlier[lane] = count;
        }
        if index == own {
            targets[..=own].copy_from_slice(&row[..=own]);
        } else if index > own {
            targets[index] = row[own];
        }
    }
}

/// Each weight waits for the one before it. Working in bands keeps all but one product off that chain.
/// The vectors are explicit, because the compiler would turn these loops into gathers.
#[inline(always)]
fn descend<S: Simd>(simd: S, ridge: &mut Ridge) {
    let zeros = f32x16::splat(simd, 0.0);
    for _ in 0..MAX_SWEEPS {
        let mut start = 0;
        let mut moves = zeros;
        let mut largest = zeros;
        for (band, within_band) in ridge.within_band.as_chunks::<LANES>().0.iter().enumerate() {
            let rows = &ridge.lower[start..][..LANES * (band + 1)];
            start += rows.len();
            let mut from_above = [0.0; LANES];
            for (sum, row) in from_above.iter_mut().zip(rows.chunks_exact(band + 1)) {
                *sum = dot(simd, &row[..band], &ridge.weights);
            }
            let known = vector(simd, &from_above) + vector(simd, &std::mem::take(&mut ridge.from_below[band]));
            let mut residuals = vector(simd, &ridge.targets[band]) - known;
            let step_sizes = vector(simd, &ridge.step_sizes[band]);
            // A member's residual is final once the members before it have had their turn.
            for (lane, counts) in within_band.iter().enumerate() {
                residuals -= vector(simd, counts) * (residuals * step_sizes).max(zeros)[lane];
            }
            let weights = (residuals * step_sizes).max(zeros);
            moves = moves.max((weights - vector(simd, &ridge.weights[band])).abs());
            largest = largest.max(weights);
            ridge.weights[band] = weights.into();
            for (at, sums) in ridge.from_below[..=band].iter_mut().enumerate() {
                let mut total = vector(simd, sums);
                for (row, &weight) in rows.chunks_exact(band + 1).zip(&ridge.weights[band]) {
                    total += vector(simd, &row[at]) * weight;
                }
                *sums = total.into();
            }
        }
        if moves.reduce_max() <= TOLERANCE * largest.reduce_max() {
            break;
        }
    }
}

#[inline(always)]
fn vector<S: Simd>(simd: S, lanes: &Lanes) -> f32x16<S> {
    (*lanes).simd_into(simd)
}

#[inline(always)]
fn dot<S: Simd>(simd: S, a: &[Lanes], b: &[Lanes]) -> f32 {
    let mut sums = f32x16::splat(simd, 0.0);
    for (a, b) in a.iter().zip(b) {
        sums += vector(simd, a) * vector(simd, b);
    }
    sums.reduce_sum()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sampling::mix;
    use crate::sparse::SparseRows;

    fn solve(users: &[Vec<u32>], own: usize, lambda: f32) -> Vec<f32> {
        let members = SparseRows::from_lists(&[[0, 1, 2]]);
        let mut grams = Grams::new(&members, &[1; 3]);
        grams.add_plain_users(users);
        Ridge::default().solve(&grams, 0, 3, own, lambda).to_vec()
    }

    #[test]
    fn solves_two_equations_worked_by_arithmetic() {
        // (2 + 1) x + y = 2 and x + (3 + 1) y = 2 give x = 6/11 and y = 4/11.
        let weights = solve(&[vec![0, 1, 2], vec![0, 1], vec![1, 2], vec![2]], 1, 1.0);
        for (got, expected) in weights.iter().zip([6.0 / 11.0, 0.0, 4.0 / 11.0]) {
            assert!((got - expected).abs() < 1e-4, "{weights:?}");
        }
    }

    #[test]
    fn this_processor_and_the_oldest_give_the_same_bits() {
        let members = SparseRows::from_lists(&[Vec::from_iter(0..40)]);
        let user = |user: u64| Vec::from_iter((0..40).filter(|&column| mix(user, column.into()).is_multiple_of(4)));
        let mut grams = Grams::new(&members, &[1; 40]);
        grams.add_plain_users(&Vec::from_iter((0..200).map(user)));
        let mut oldest = Ridge::default();
        load(&mut oldest, &grams, 0, 40, 7, 3.0);
        dispatch!(Level::baseline(), simd => descend(simd, &mut oldest));
        assert!(oldest.weights.as_flattened().iter().filter(|&&weight| weight > 0.0).count() > 5);
        assert_eq!(Ridge::default().solve(&grams, 0, 40, 7, 3.0), &oldest.weights.as_flattened()[..40]);
    }

    #[test]
    fn a_column_that_would_go_negative_stays_at_zero() {
        let weights = solve(&[vec![0, 1], vec![0, 1], vec![1, 2]], 0, 1.0);
        assert_eq!(weights, [0.0, 0.5, 0.0]);
    }
}
