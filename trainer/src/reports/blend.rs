//! What the fit of `blended` chose and found, for the summary, the report and the warnings.

use super::text_table;
use crossrec_base::terminal::count;
use crossrec_kernel::blend::BASES;
use crossrec_schemas::models::StoredModel;
use crossrec_schemas::models::blend::{Blend, Decay, Fit, REVERSE};
use itertools::Itertools;
use serde::Serialize;

const STEPS_SHOWN: [i32; 4] = [0, 1, 5, 20];

#[derive(Serialize)]
pub struct DecayRow<'a> {
    indicator: &'a str,
    signal: &'a str,
    /// What a typical weight counts for at each of [`STEPS_SHOWN`].
    values: [String; 4],
}

pub fn decay_rows(blend: &Blend) -> Vec<DecayRow<'_>> {
    let value = |decay: &Decay, steps: i32| {
        decay.typical_weight * decay.mix.iter().zip(BASES).map(|(share, base)| share * base.powi(steps)).sum::<f32>()
    };
    let rows = blend.decays.iter().map(|decay| DecayRow {
        indicator: &decay.indicator,
        signal: if decay.channel == REVERSE { "together, reversed" } else { &decay.channel },
        values: STEPS_SHOWN.map(|steps| format!("{:.3}", value(decay, steps))),
    });
    rows.collect()
}

pub fn summary(blend: &Blend) -> String {
    let factor = format!("factor  popularity^{:.2} × trend^{:.2}\n", blend.popularity_power, blend.trend_power);
    let Some(fit) = &blend.fit else {
        return format!("fit     too few users to fit on, so fixed defaults apply\n{factor}");
    };
    let held_out = if fit.by_time { "the last step" } else { "one item" };
    let adds = fit.without.iter().sorted_by(|a, b| a.1.total_cmp(b.1));
    let adds = adds.map(|(name, ndcg)| format!("{name} {:+.4}", fit.ndcg - ndcg)).join(", ");
    let cells =
        |row: DecayRow| [row.indicator.to_owned(), row.signal.to_owned()].into_iter().chain(row.values).collect();
    let table = text_table::render(
        &["event", "signal", "newest", "1 back", "5 back", "20 back"],
        decay_rows(blend).into_iter().map(cells).collect(),
    );
    format!(
        "{table}{factor}fit     NDCG@10 {:.4}, and {:.4} for recent bestsellers, on {held_out} of {} users\nadds    each part raises that NDCG by: {adds}\n",
        fit.ndcg,
        fit.recent_bestsellers,
        count(fit.users)
    )
}

/// Says so if the held-out NDCG has fallen by more than the `allowed` share, or can no longer be measured.
pub fn drop_in_ndcg(previous: &StoredModel, current: &StoredModel, allowed: f64) -> Option<String> {
    let before = previous.manifest.blend.as_ref()?.fit.as_ref()?.ndcg;
    match current.manifest.blend.as_ref()?.fit {
        Some(Fit { ndcg, .. }) if ndcg >= before * (1.0 - allowed) => None,
        Some(Fit { ndcg, .. }) => Some(format!("the held-out NDCG@10 has fallen from {before:.4} to {ndcg:.4}")),
        None => Some(format!("the held-out NDCG@10 was {before:.4}, and now there are too few users to measure it")),
    }
}
