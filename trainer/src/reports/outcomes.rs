//! The outcomes of placements, for the terminal and as a page.

use super::text_table;
use crate::outcomes::{Outcomes, PlacementOutcome, VariantEstimate};
use anyhow::Result;
use crossrec_base::error::{printable, quoted};
use crossrec_base::terminal::count;
use itertools::Itertools;
use minijinja::context;

fn table(outcome: &PlacementOutcome, outcomes: &Outcomes) -> String {
    let amount = |amount: &VariantEstimate| format!("{:.2} ({:.2} to {:.2})", amount.value, amount.low, amount.high);
    let share = |share: &VariantEstimate| {
        format!("{:.1}% ({:.1} to {:.1})", 100.0 * share.value, 100.0 * share.low, 100.0 * share.high)
    };
    let points = |share: &VariantEstimate| {
        format!("{:+.1} ({:+.1} to {:+.1})", 100.0 * share.value, 100.0 * share.low, 100.0 * share.high)
    };
    let events = outcome.variants[0].answers_followed.keys().map(|event| format!("answers, then {event}"));
    let header = ["variant", "users", "answers"]
        .map(String::from)
        .into_iter()
        .chain([format!("users with {}", outcomes.primary_event)])
        .chain(outcomes.value.iter().map(|name| format!("{name} per user")))
        .chain(events);
    let variants = outcome.variants.iter().map(|variant| {
        let leading =
            [variant.variant.clone(), count(variant.users), count(variant.answers), share(&variant.users_converted)];
        leading
            .into_iter()
            .chain(variant.value_per_user.iter().map(amount))
            .chain(variant.answers_followed.values().map(share))
            .collect()
    });
    let differences = outcome.differences.iter().map(|one| {
        let leading = [
            format!("{} less {}", one.variant, one.against),
            String::new(),
            String::new(),
            points(&one.users_converted),
        ];
        leading
            .into_iter()
            .chain(one.value_per_user.iter().map(amount))
            .chain(one.answers_followed.values().map(points))
            .collect()
    });
    let header = header.map(|name| printable(&name)).collect_vec();
    text_table::render(&header.iter().map(String::as_str).collect_vec(), variants.chain(differences).collect())
}

pub fn text(outcomes: &Outcomes) -> String {
    let of_placement = |outcome: &PlacementOutcome| {
        let sentences: String = outcome
            .differences
            .iter()
            .flat_map(|one| [&one.sentence].into_iter().chain(&one.value_sentence))
            .map(|sentence| format!("{sentence}\n"))
            .collect();
        let experiment =
            outcome.experiment.as_ref().map(|name| format!(", experiment {}", quoted(name))).unwrap_or_default();
        format!("Placement {}{experiment}\n{}{sentences}\n", quoted(&outcome.placement), table(outcome, outcomes))
    };
    outcomes.placements.iter().map(of_placement).collect::<String>()
        + "The intervals are at 95%, and treat the user as the unit.\n"
        + outcomes.caution
}

pub fn page(app: &str, outcomes: &Outcomes) -> Result<String> {
    super::render("outcomes.html", context! { app, outcomes })
}
