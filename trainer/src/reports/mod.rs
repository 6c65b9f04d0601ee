//! Self-contained HTML reports. The templates escape every value, so users' text stays text.

pub mod blend;
mod data_warnings;
mod dates;
mod days;
pub mod drops;
pub mod metrics_table;
pub mod outcomes;
pub mod summary;
pub mod text_table;
pub mod warnings;

use crate::evaluation::Evaluation;
use crate::evaluation::LineKind;
use crate::evaluation::metrics::{COVERAGE, Metric};
use crate::evaluation::tuning::Tuning;
use crate::pipeline::BuiltModel;
use anyhow::Result;
use crossrec_base::terminal::count;
use crossrec_schemas::model::blend::Blend;
use crossrec_schemas::model::{Manifest, StoredModel};
use crossrec_schemas::signals;
use itertools::Itertools;
use minijinja::{Environment, context};
use serde_json::{Value, json};

fn render(name: &str, values: minijinja::Value) -> Result<String> {
    let mut templates = Environment::new();
    templates.add_template("page.html", include_str!("page.html"))?;
    templates.add_template("training.html", include_str!("training.html"))?;
    templates.add_template("evaluation.html", include_str!("evaluation.html"))?;
    templates.add_template("outcomes.html", include_str!("outcomes.html"))?;
    templates.add_template("parts.html", include_str!("parts.html"))?;
    templates.add_filter("dates", dates::spell_out);
    templates.add_filter("thousands", count);
    templates.add_filter("fixed", |number: f64, digits: usize| format!("{number:.digits$}"));
    templates.add_function("percent", |part: f64, whole: f64| {
        format!("{:.1}%", if whole > 0.0 { 100.0 * part / whole } else { 0.0 })
    });
    Ok(templates.get_template(name)?.render(values)?)
}

pub fn training(app: &str, built: &BuiltModel, previous: Option<&StoredModel>) -> Result<String> {
    let manifest = &built.model.manifest;
    let bars = &built.correlators.totals.score_bars;
    let label = |bar: usize| match bar {
        0 => "below 1".to_owned(),
        _ if bar == bars.len() - 1 => format!("{} and up", count(1 << (bar - 1))),
        _ => format!("{} to {}", count(1 << (bar - 1)), count(1 << bar)),
    };
    let filled = bars.iter().positions(|&correlators| correlators > 0).minmax().into_option();
    let histogram = filled
        .into_iter()
        .flat_map(|(first, last)| first..=last)
        .map(|bar| json!({"label": label(bar), "count": bars[bar]}));
    let kinds = manifest.parameters.reading.kinds.iter().zip(&built.sampled.event_counts.kinds);
    render(
        "training.html",
        context! {
            app,
            manifest,
            days => kinds.filter_map(|(name, event_counts)| days::chart(name, event_counts)).collect_vec(),
            verdict => manifest.blend.as_ref().and_then(Blend::verdict),
            baseline => manifest.blend.as_ref().and_then(Blend::strongest_baseline),
            decays => built.model.manifest.blend.as_ref().map(blend::decay_rows),
            signals => signals::blended().collect_vec(),
            second_stage => blend::second_stage_summary(manifest),
            pages => manifest.pages.as_ref().map(blend::pages_summary),
            histogram =>  histogram.collect_vec(),
            samples => samples(built),
            previous => previous.map(|previous| json!({"version": previous.manifest.version, "now": previous.manifest.now, "changes": changes(&previous.manifest, manifest)})),
        },
    )
}

fn samples(built: &BuiltModel) -> Vec<Value> {
    let dictionary = &built.targets.dictionary;
    let kinds = &built.model.manifest.parameters.reading.kinds;
    let named = |column: u32| {
        let id = dictionary.name(column);
        json!({"id": id, "title": built.changes.states.get(id).and_then(|state| state.title())})
    };
    let items = built.correlators.samples.chunk_by(|a, b| a.item == b.item).map(|rows| {
        let correlators = rows.iter().map(|row| {
            json!({"event": kinds[dictionary.kind(row.column)], "target": named(row.column), "users": row.cooccurrences, "weight": row.weight})
        });
        json!({"item": named(rows[0].item), "correlators": correlators.collect_vec()})
    });
    items.collect()
}

fn changes(previous: &Manifest, current: &Manifest) -> Vec<Value> {
    let figures = |manifest: &Manifest| {
        let counts = &manifest.counts;
        let whole = [
            ("users", counts.users),
            ("items", counts.items),
            ("items with correlators", counts.items_with_correlators),
        ];
        let by_kind = counts.indicators.iter().flat_map(|kind| {
            [(format!("{} events", kind.name), kind.events), (format!("{} correlators", kind.name), kind.correlators)]
        });
        whole.into_iter().map(|(name, figure)| (name.to_owned(), figure)).chain(by_kind).collect_vec()
    };
    let earlier = figures(previous);
    let change = |(name, now): (String, u64)| {
        let before = earlier.iter().find(|(other, _)| *other == name).map_or(0, |(_, figure)| *figure);
        let change =
            if before == 0 { String::new() } else { format!("{:+.1}%", 100.0 * (now as f64 / before as f64 - 1.0)) };
        json!({"name": name, "before": before, "now": now, "change": change})
    };
    figures(current).into_iter().map(change).collect()
}

pub fn evaluation(app: &str, evaluation: &Evaluation, tuning: Option<&Tuning>) -> Result<String> {
    let metrics =
        Metric::ALL.map(|metric| json!({"key": metric, "label": metric.label(), "meaning": metric.meaning()}));
    let chosen = tuning.map_or(Metric::Ndcg, |tuning| tuning.metric);
    let baselines = evaluation.results.iter().filter(|line| line.kind == LineKind::Baseline);
    let rival = baselines.max_by(|a, b| a.get(chosen).value.total_cmp(&b.get(chosen).value));
    let pages = evaluation.pages.iter().chain(&evaluation.others);
    render(
        "evaluation.html",
        context! {
            app,
            evaluation,
            tuning,
            metrics,
            rival,
            rival_name => rival.map(|line| &line.label),
            explanations => pages.map(|page| page.explanation).collect_vec(),
            coverage => COVERAGE,
            chosen => metrics[chosen as usize].clone(),
        },
    )
}
