//! What training prints when it is done.

use super::text_table;
use anyhow::Result;
use crossrec_base::terminal::count;
use crossrec_events::ERASE;
use crossrec_schemas::model::{REPORT, StoredModel};
use itertools::Itertools;
use std::io::Write;
use std::time::Duration;

pub fn print(model: &StoredModel, current: &str, elapsed: Duration) -> Result<()> {
    let manifest = &model.manifest;
    let counts = &model.manifest.counts;
    let rows = counts
        .events
        .iter()
        .filter(|(name, _)| *name != ERASE)
        .sorted_by_key(|(_, events)| std::cmp::Reverse(events.read))
        .take(30)
        .map(|(name, events)| {
            let correlators = counts
                .indicators
                .iter()
                .find(|indicator| indicator.name == *name)
                .map(|indicator| count(indicator.correlators));
            let reasons =
                events.skipped.iter().map(|(reason, &skipped)| format!("{} {reason}", count(skipped))).join(", ");
            vec![
                name.clone(),
                count(events.read),
                count(events.skipped.values().sum()),
                correlators.unwrap_or_default(),
                reasons,
            ]
        });
    let mut out = std::io::stdout().lock();
    write!(out, "{}", text_table::render(&["event", "read", "skipped", "correlators", ""], rows.collect()))?;
    writeln!(out, "users   {} counted, of {} with history", count(counts.users), count(counts.users_with_history))?;
    writeln!(
        out,
        "items   {} with correlators, of {} in the catalogue",
        count(counts.items_with_correlators),
        count(counts.items)
    )?;
    write!(out, "{}", model.manifest.blend.as_ref().map(super::blend::summary).unwrap_or_default())?;
    super::blend::second_stage_summary(manifest).iter().try_for_each(|line| writeln!(out, "rerank  {line}"))?;
    manifest.pages.iter().flat_map(super::blend::pages_summary).try_for_each(|line| writeln!(out, "pages   {line}"))?;
    if manifest.blend.is_some() {
        write!(out, "{}", super::blend::legend())?;
    } else {
        writeln!(out, "legend  A correlator is an event that predicts an item.")?;
    }
    let stages = manifest.stages.iter().map(|stage| format!("{} {:.2}", stage.name, stage.seconds)).join(", ");
    writeln!(out, "time    {:.2} s ({stages})", elapsed.as_secs_f64())?;
    writeln!(out, "model   {}", model.store.location())?;
    writeln!(out, "report  {}", model.store.describe(REPORT))?;
    if current != manifest.version {
        writeln!(out, "A run that began later has published {current} meanwhile, which stays current.")?;
    }
    Ok(())
}
