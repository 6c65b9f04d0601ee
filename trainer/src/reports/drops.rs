//! Compares a new model's measures with those of the model before, for `--max-drop` and for the warnings.

use crossrec_schemas::models::Manifest;
use crossrec_schemas::models::blend::Fit;
use crossrec_schemas::models::pages::Measure;

/// A measure with fewer cases comes and goes by chance.
const STEADY_CASES: u64 = 200;

/// Names each measure that has fallen by more than the `allowed` share, or can no longer be taken.
pub fn between(previous: &Manifest, current: &Manifest, allowed: f64) -> Vec<String> {
    let mut drops = Vec::from_iter(of_main_list(previous, current, allowed));
    let Some((before, now)) = previous.pages.as_ref().zip(current.pages.as_ref()) else { return drops };
    for (name, before) in &before.measures {
        match now.measures.get(name) {
            Some(now) if has_fallen(before, now, allowed) => {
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

/// A fall within two standard errors could be chance, and a nightly job must not stop for that.
fn has_fallen(before: &Measure, now: &Measure, allowed: f64) -> bool {
    now.value < before.value * (1.0 - allowed)
        && before.value - now.value > 2.0 * before.standard_error.hypot(now.standard_error)
}

fn of_main_list(previous: &Manifest, current: &Manifest, allowed: f64) -> Option<String> {
    let before = previous.blend.as_ref()?.fit.as_ref()?.ndcg;
    match current.blend.as_ref()?.fit {
        Some(Fit { ndcg, .. }) if ndcg >= before * (1.0 - allowed) => None,
        Some(Fit { ndcg, .. }) => Some(format!("the held-out NDCG@10 has fallen from {before:.4} to {ndcg:.4}")),
        None => Some(format!("the held-out NDCG@10 was {before:.4}, and now there are too few users to measure it")),
    }
}
