//! The scores that the second stage gives, as a search plan carries them.

use crossrec_schemas::answer::Factor;

/// An item whose score the second stage has replaced.
#[derive(Debug)]
pub struct Rescored {
    pub item: u32,
    pub score: f64,
    pub(crate) blend_score: f64,
    /// This is filled only if the query asks for reasons.
    pub(crate) factors: Vec<Factor>,
}

/// What a user's terms give each item, once the second stage has had its say.
#[derive(Debug)]
pub(crate) struct Reordered {
    /// The best comes first, and all score higher than any other item.
    pub best: Vec<Rescored>,
    /// The blend's scores, which are kept so that the lists need not be added up again. They lack the `bias`.
    pub blend_scores: Vec<(u32, f32)>,
    pub bias: f64,
}

impl Reordered {
    pub fn find(&self, item: u32) -> Option<&Rescored> {
        self.best.iter().find(|rescored| rescored.item == item)
    }

    /// Every item that has a score.
    pub fn scores(&self) -> impl Iterator<Item = (u32, f64)> + '_ {
        let lowest = self.best.iter().map(|rescored| rescored.blend_score).fold(f64::MAX, f64::min);
        let blended = self.blend_scores.iter().map(|&(item, score)| (item, self.bias * f64::from(score)));
        let others = blended.filter(move |&(item, score)| score < lowest || self.find(item).is_none());
        self.best.iter().map(|rescored| (rescored.item, rescored.score)).chain(others)
    }
}
