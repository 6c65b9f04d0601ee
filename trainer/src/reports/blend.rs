//! What the fit of `blended` chose and found, for the summary, the report and the warnings.

use super::text_table;
use crossrec_base::error::quoted;
use crossrec_base::terminal::count;
use crossrec_kernel::blend::BASES;
use crossrec_schemas::model::Manifest;
use crossrec_schemas::model::blend::{Blend, Decay, REVERSE};
use crossrec_schemas::model::pages::{Goal, MeasureKey, Pages};
use crossrec_schemas::model::second_stage::{BeforeAndAfter, LEAST_USERS};
use crossrec_schemas::signals;
use itertools::Itertools;
use serde::Serialize;

/// Explains the summary's words.
pub fn legend() -> String {
    let signals: String = signals::blended()
        .map(|signal| format!("        The signal `{}` suggests {}.\n", signal.name, signal.meaning))
        .collect();
    format!("\
legend  A correlator is an event that predicts an item. A step is a user's events at one time, and the table says how much an
        event counts, by the steps that it lies back. The factor multiplies each item's score. NDCG@10 is 1 if a list
        starts with what the user went on to choose, and 0 if its first ten miss. Recall is the share that was shown.
{signals}")
}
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
    let verdict = blend.verdict().map(|(_, words)| format!("verdict {words}\n")).unwrap_or_default();
    format!(
        "{verdict}{table}{factor}fit     NDCG@10 {:.4}, and {:.4} for recent bestsellers, on {held_out} of {} users\nadds    each part raises that NDCG by: {adds}\n",
        fit.ndcg,
        fit.recent_bestsellers,
        count(fit.users)
    )
}

/// Says for each of a user's lists whether it has a second stage, and what that adds.
pub fn second_stage_summary(manifest: &Manifest) -> Vec<String> {
    let others = manifest.pages.iter().flat_map(|pages| &pages.blends).map(|(goal, blend)| (*goal, blend));
    let line = |(goal, blend): (Goal, &Blend)| {
        let list = ["a user's list", "\"new for you\"", "\"buy it again\""][goal as usize];
        let stage = blend.second_stage.as_ref()?;
        let Some(BeforeAndAfter { users, before, after, .. }) = stage.ndcg else {
            return Some(format!(
                "{list} has no second stage, since that needs {LEAST_USERS} held-out users to judge by"
            ));
        };
        let users = count(users);
        let change = 100.0 * (after / before.max(1e-9) - 1.0);
        let measured = format!(
            "NDCG@10 from {before:.4} to {after:.4} ({change:+.1}%) on {users} users that it was not fitted on"
        );
        let names = stage.importance.iter().take(3).map(|(name, _)| name).join("; ");
        Some(if stage.is_kept {
            format!("{list} has a second stage, which raises {measured}. It goes most by: {names}")
        } else {
            format!("{list} has no second stage, since it showed no clear gain: it took {measured}")
        })
    };
    manifest.blend.iter().map(|blend| (Goal::Any, blend)).chain(others).filter_map(line).collect()
}

/// What training has found about the other pages.
pub fn pages_summary(pages: &Pages) -> Vec<String> {
    let most_shown = pages.most_shown.iter().map(|most| {
        let title = most.title.as_ref().map(|title| format!(" ({})", quoted(title))).unwrap_or_default();
        let share = 100.0 * most.shown_on as f64 / most.pages as f64;
        format!(
            "the most shown item is {}{title}, in the top four of {share:.1}% of {} product pages",
            quoted(&most.item),
            count(most.pages)
        )
    });
    let held_out = [
        MeasureKey::BuyAgainNdcg,
        MeasureKey::NewForYouNdcg,
        MeasureKey::BoughtTogetherPageRecall,
        MeasureKey::RelatedPageRecall,
    ];
    let line = |key: MeasureKey| Some(format!("{} is {:.4}", name_of(key), pages.measures.get(&key)?.value));
    most_shown.chain(held_out.into_iter().filter_map(line)).collect()
}

/// What a measure is called for people.
pub fn name_of(key: MeasureKey) -> &'static str {
    match key {
        MeasureKey::ForYouNdcg => "the held-out NDCG@10",
        MeasureKey::BuyAgainNdcg => "the held-out NDCG@10 of \"buy it again\"",
        MeasureKey::NewForYouNdcg => "the held-out NDCG@10 of \"new for you\"",
        MeasureKey::BoughtTogetherPageRecall => "the held-out recall of \"bought together\"",
        MeasureKey::RelatedPageRecall => "the held-out recall of related items",
        MeasureKey::PagesWithSubstitutes => "the share of product pages with substitutes",
        MeasureKey::PagesWithoutMostShown => "the share of product pages without the most shown item",
        MeasureKey::Unknown => "a measure of another release",
    }
}
