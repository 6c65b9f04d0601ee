//! Non-negative ridge regression from counts: min |a - X w|² + lambda |w|² with w >= 0, by coordinate descent.

use crate::gram::Grams;
use multiversion::multiversion;

/// Sums run over a fixed number of lanes, so every instruction set rounds alike and gives the same model.
const LANES: usize = 16;
const MAX_SWEEPS: usize = 200;
/// Descent stops once no weight moves by more than this share of the largest.
const TOLERANCE: f32 = 1e-4;

type Lanes = [f32; LANES];

/// Scratch space of one thread.
#[derive(Default)]
pub struct Ridge {
    /// The strict lower triangle of X'X, each row padded with zeros to whole vectors.
    lower: Vec<Lanes>,
    targets: Vec<f32>,
    step_sizes: Vec<f32>,
    weights: Vec<Lanes>,
    /// The upper triangle times the weights, which the previous sweep gathered from the rows below.
    from_below: Vec<Lanes>,
}

impl Ridge {
    /// Regresses member `own` of `item` on its other members. Returns a weight per member, 0 for `own`.
    pub fn solve(&mut self, grams: &Grams, item: usize, members: usize, own: usize, lambda: f32) -> &[f32] {
        load(self, grams, item, members, own, lambda);
        descend(self);
        &self.weights.as_flattened()[..members]
    }
}

fn vectors_in_row(index: usize) -> usize {
    index / LANES + 1
}

#[multiversion(targets("x86_64+avx512f+avx512bw+avx512vl", "x86_64+avx2"))]
fn load(ridge: &mut Ridge, grams: &Grams, item: usize, members: usize, own: usize, lambda: f32) {
    for (vectors, length) in [
        (&mut ridge.lower, (0..members).map(vectors_in_row).sum()),
        (&mut ridge.weights, vectors_in_row(members)),
        (&mut ridge.from_below, vectors_in_row(members)),
    ] {
        vectors.clear();
        vectors.resize(length, [0.0; LANES]);
    }
    ridge.targets.resize(members, 0.0);
    ridge.step_sizes.clear();
    let mut start = 0;
    for index in 0..members {
        let row = ridge.lower[start..][..vectors_in_row(index)].as_flattened_mut();
        start += vectors_in_row(index);
        grams.read_row(item, index, row);
        let curvature = std::mem::take(&mut row[index]) + lambda;
        ridge.step_sizes.push(if index == own || curvature <= 0.0 { 0.0 } else { 1.0 / curvature });
        if index == own {
            ridge.targets[..=own].copy_from_slice(&row[..=own]);
        } else if index > own {
            ridge.targets[index] = row[own];
        }
    }
}

#[multiversion(targets("x86_64+avx512f+avx512bw+avx512vl", "x86_64+avx2"))]
fn descend(ridge: &mut Ridge) {
    for _ in 0..MAX_SWEEPS {
        let (mut start, mut largest_move, mut largest) = (0, 0f32, 0f32);
        for (index, (&target, &step_size)) in ridge.targets.iter().zip(&ridge.step_sizes).enumerate() {
            let row = &ridge.lower[start..][..vectors_in_row(index)];
            start += row.len();
            let from_below = std::mem::take(&mut ridge.from_below.as_flattened_mut()[index]);
            let weight = ((target - from_below - dot(row, &ridge.weights)) * step_size).max(0.0);
            let previous = std::mem::replace(&mut ridge.weights.as_flattened_mut()[index], weight);
            largest_move = largest_move.max((weight - previous).abs());
            largest = largest.max(weight);
            for (sums, counts) in ridge.from_below.iter_mut().zip(row) {
                *sums = std::array::from_fn(|lane| sums[lane] + counts[lane] * weight);
            }
        }
        if largest_move <= TOLERANCE * largest {
            break;
        }
    }
}

#[inline(always)]
fn dot(a: &[Lanes], b: &[Lanes]) -> f32 {
    let mut sums = [0.0; LANES];
    for (a, b) in a.iter().zip(b) {
        sums = std::array::from_fn(|lane| sums[lane] + a[lane] * b[lane]);
    }
    let eight: [f32; 8] = std::array::from_fn(|lane| sums[lane] + sums[lane + 8]);
    let four: [f32; 4] = std::array::from_fn(|lane| eight[lane] + eight[lane + 4]);
    (four[0] + four[2]) + (four[1] + four[3])
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sparse::Rows;

    fn solve(users: &[Vec<u32>], own: usize, lambda: f32) -> Vec<f32> {
        let (members, rows) = (Rows::from_lists(&[[0, 1, 2]]), Rows::from_lists(users));
        let mut grams = Grams::new(&members, 3);
        grams.add_users(&rows, &rows.transposed(3), &vec![1; users.len()]);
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
    fn a_column_that_would_go_negative_stays_at_zero() {
        let weights = solve(&[vec![0, 1], vec![0, 1], vec![1, 2]], 0, 1.0);
        assert_eq!(weights, [0.0, 0.5, 0.0]);
    }
}
