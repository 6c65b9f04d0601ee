//! `ncMahoutItemBased`: similarities worked out per query, from all ratings in memory.

use crate::Model;
use anyhow::Result;
use crossrec_base::effort;
use crossrec_kernel::similarity::{CommonRatings, Formula, Moments, Similarity};
use crossrec_kernel::sparse::SparseRows;
use crossrec_schemas::config::{ItemRanking, Measure, Params};

pub fn formula_of(measure: Measure) -> Formula {
    match measure {
        Measure::LogLikelihood => Formula::LogLikelihood,
        Measure::Tanimoto => Formula::Tanimoto,
        Measure::CityBlock => Formula::CityBlock,
        Measure::Euclidean => Formula::CommonEuclidean,
        Measure::Pearson => Formula::CommonPearson,
        Measure::Cosine => Formula::CommonCosine,
    }
}

pub struct LiveSimilarity {
    similarity: Similarity,
    /// Each item has a row of its users with their ratings.
    raters: SparseRows,
    moments: Vec<Moments>,
}

impl LiveSimilarity {
    pub fn load(params: &Params, model: &Model) -> Result<Self> {
        let settings = &params.item_ranking;
        let mut users = SparseRows::default();
        let mut moments = vec![Moments::default(); model.target_count(0)];
        for bucket in 0..model.history.buckets() {
            for user in model.history.users_in(bucket)? {
                let (_, entries) = user?;
                if entries.len() < params.min_events_per_user {
                    continue;
                }
                for item in entries.chunk_by(|a, b| a.column == b.column) {
                    let rating = settings.conflict.settle(item.iter().map(|entry| entry.rating));
                    users.ids.push(item[0].column);
                    users.values.push(rating);
                    moments[item[0].column as usize].add(rating);
                }
                users.end_row();
            }
        }
        let formula = formula_of(settings.measure);
        let weighted = settings.weighted;
        let similarity = Similarity { formula, weighted, users: users.len() as u32, include_disjoint: true };
        Ok(Self { similarity, raters: users.transposed(moments.len()), moments })
    }

    /// A score for each of `items`, from the user's `rated` ones.
    pub fn scores(
        &self,
        items: &[Option<u32>],
        rated: &[(u32, f32)],
        settings: &ItemRanking,
    ) -> Result<Vec<Option<f64>>> {
        let is_counted = |item: u32| self.moments[item as usize].count > 0.0;
        let mut near: Vec<Vec<(f64, u32, f32)>> = vec![Vec::new(); items.len()];
        let mut rating_by_user = vec![f32::NAN; self.similarity.users as usize];
        for &(own, own_rating) in rated.iter().filter(|(own, _)| is_counted(*own)) {
            self.raters.cells(own as usize).for_each(|(user, rating)| rating_by_user[user as usize] = rating);
            for (step, (item, near)) in items.iter().zip(&mut near).enumerate() {
                effort::check_step(step)?;
                // Only the nearest count, so a long history need not be held for every item.
                if near.len() > settings.nearest_n.saturating_mul(4) {
                    keep_nearest(near, settings);
                }
                let Some(item) = item.filter(|&item| item != own && is_counted(item)) else { continue };
                let mut overlap = CommonRatings::default();
                let pairs =
                    self.raters.cells(item as usize).map(|(user, rating)| (rating, rating_by_user[user as usize]));
                pairs.filter(|pair| !pair.1.is_nan()).for_each(|(a, b)| overlap.add(a, b));
                let similarity =
                    self.similarity.between(&self.moments[item as usize], &self.moments[own as usize], &overlap);
                near.extend(
                    similarity.filter(|&value| value >= settings.threshold).map(|value| (value, own, own_rating)),
                );
            }
            effort::check()?;
            for &user in self.raters.row(own as usize) {
                rating_by_user[user as usize] = f32::NAN;
            }
        }
        Ok(near.into_iter().map(|near| estimate(near, settings)).collect())
    }
}

fn keep_nearest(near: &mut Vec<(f64, u32, f32)>, settings: &ItemRanking) {
    near.sort_unstable_by(|a, b| b.0.total_cmp(&a.0).then(a.1.cmp(&b.1)));
    near.truncate(settings.nearest_n);
}

fn estimate(mut near: Vec<(f64, u32, f32)>, settings: &ItemRanking) -> Option<f64> {
    keep_nearest(&mut near, settings);
    let total: f64 = near.iter().map(|(similarity, ..)| similarity).sum();
    if settings.boolean_data {
        return (!near.is_empty()).then_some(total);
    }
    // From one neighbour the mean would be its rating, however slight the similarity.
    let weighted: f64 = near.iter().map(|&(similarity, _, rating)| similarity * f64::from(rating)).sum();
    (near.len() >= 2).then(|| weighted / total)
}
