//! Compares a new model with the current one, so that a clearly worse one is not published.

use super::blend::name_of;
use crossrec_base::terminal::count;
use crossrec_schemas::model::Manifest;
use crossrec_schemas::model::mean::Mean;
use crossrec_schemas::model::pages::MeasureKey;
use std::collections::BTreeMap;

/// The share by which a measure may fall, unless `--max-drop` says otherwise.
pub const USUAL_DROP: f64 = 0.2;
/// A measure needs about half as many cases to be taken at all, so with fewer it comes and goes by chance.
const STEADY_CASES: u64 = 400;
const MANY_PAGES: u64 = 100;

/// Names each measure that has fallen by more than the `allowed` share, or can no longer be taken.
pub fn of_measures(previous: &Manifest, current: &Manifest, allowed: f64) -> Vec<String> {
    if current.blend.is_none() {
        return Vec::new();
    }
    let now = measures(current);
    let mut drops = Vec::new();
    for (key, before) in measures(previous) {
        let name = name_of(key);
        match now.get(&key) {
            Some(now) if has_fallen(&before, now, allowed) => {
                drops.push(format!("{name} has fallen from {:.4} to {:.4}", before.value, now.value))
            }
            None if before.cases >= STEADY_CASES && before.value > 0.0 => {
                drops.push(format!("{name} was {:.4}, and now there are too few cases to measure it", before.value));
            }
            _ => {}
        }
    }
    drops
}

/// Says so if over half of the users are gone, apart from those who were `erased` on purpose.
pub fn of_users(previous: &Manifest, current: &Manifest, erased: u64) -> Option<String> {
    let before = previous.counts.users;
    let now = current.counts.users;
    (2 * (now + erased) < before)
        .then(|| format!("the model has {} users, and the one before had {}", count(now), count(before)))
}

fn measures(manifest: &Manifest) -> BTreeMap<MeasureKey, Mean> {
    let mut measures = manifest.pages.as_ref().map(|pages| pages.measures.clone()).unwrap_or_default();
    measures.remove(&MeasureKey::Unknown);
    // In a small catalogue, chance alone can put one item on most pages.
    measures.retain(|key, measure| *key != MeasureKey::PagesWithoutMostShown || measure.cases >= MANY_PAGES);
    if let Some(fit) = manifest.blend.as_ref().and_then(|blend| blend.fit.as_ref()) {
        // Releases before 0.4 noted no error for this one. A mean of values from 0 to 1 can have at most this much.
        let standard_error = (fit.ndcg * (1.0 - fit.ndcg) / fit.users as f64).sqrt();
        measures.entry(MeasureKey::ForYouNdcg).or_insert(Mean { value: fit.ndcg, standard_error, cases: fit.users });
    }
    measures
}

/// A fall within two standard errors could be chance, and a nightly job must not stop for that.
fn has_fallen(before: &Mean, now: &Mean, allowed: f64) -> bool {
    now.value < before.value * (1.0 - allowed)
        && before.value - now.value > 2.0 * before.standard_error.hypot(now.standard_error)
}
