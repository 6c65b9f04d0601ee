//! What the config asks of the stages that count and weigh.

use super::training::ModelSpec;
use crossrec_schemas::config::{AlgorithmName, Scoring};
use serde::{Deserialize, Serialize};

/// How pairs are scored, and which are kept.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Method {
    /// Each indicator has its own length of an item's list, and its own least score.
    pub keep: Vec<usize>,
    pub least: Vec<f64>,
    pub score: Score,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub enum Score {
    Llr { keep_repelled: bool },
    Similarity { formula: crossrec_kernel::similarity::Formula, weighted: bool, include_disjoint: bool },
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub enum WeightMethod {
    /// The LLR or the similarity itself.
    Score,
    /// Needs the number of lists that hold each column.
    Idf,
    Learned {
        lambda: f64,
    },
}

impl Method {
    /// `None` for the algorithms that store no correlators.
    pub fn of(spec: &ModelSpec) -> Option<Self> {
        let params = spec.params;
        let ranking = &spec.params.item_ranking;
        let keep = params.indicators.iter().map(|indicator| indicator.max_correlators).collect();
        match params.algorithm {
            AlgorithmName::Ur => {
                let least = params.indicators.iter().map(|indicator| indicator.min_llr).collect();
                Some(Self { keep, least, score: Score::Llr { keep_repelled: params.scoring == Scoring::Classic } })
            }
            AlgorithmName::MahoutItemBased => {
                let formula = spec.mahout_job.unwrap_or(crossrec_ranker::formula_of(ranking.measure));
                let weighted = ranking.weighted;
                let include_disjoint = spec.mahout_job.is_none();
                let score = Score::Similarity { formula, weighted, include_disjoint };
                Some(Self { keep, least: vec![ranking.threshold], score })
            }
            _ => None,
        }
    }

    /// The most correlators of an item with this many pairs. A similarity may score items that never meet.
    pub fn list_length(&self, pairs: u64) -> u64 {
        let most = self.keep.iter().sum::<usize>() as u64;
        if matches!(self.score, Score::Similarity { .. }) { most } else { most.min(pairs) }
    }
}

impl WeightMethod {
    pub fn of(spec: &ModelSpec) -> Self {
        match spec.params.scoring {
            _ if spec.params.ranks_given_lists_only() => Self::Score,
            Scoring::Llr => Self::Score,
            Scoring::Classic => Self::Idf,
            _ => Self::Learned { lambda: spec.params.lambda },
        }
    }
}
