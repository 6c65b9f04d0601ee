//! `trainer recommend`: the answer to a query for every user or every item, as Parquet.

use super::ConfigArgs;
use super::batch::BatchJob;
use anyhow::{Context, Result};
use arrow::array::{ArrayRef, Float64Array, Int32Array, RecordBatch, StringArray};
use crossrec_base::json::{Count, Id};
use crossrec_base::terminal::{self, count};
use crossrec_base::{bad_input, require};
use crossrec_ranker::live::State;
use crossrec_schemas::answer::{ItemScore, Results};
use crossrec_schemas::config::Config;
use crossrec_schemas::query::Query;
use crossrec_schemas::query::placements::Resolved;
use itertools::Itertools;
use rayon::prelude::*;
use serde_json::{Value, json};
use std::collections::BTreeSet;
use std::sync::Arc;

/// So many different warnings of the single answers are printed.
const MOST_WARNINGS: usize = 10;
/// Results held at a time.
const ROUND_ROWS: usize = 200_000;

#[derive(Debug, Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Subject {
    Users,
    Items,
}

#[derive(Debug, clap::Args)]
pub struct RecommendArgs {
    /// Whom the lists are for
    #[arg(long = "for", default_value = "users")]
    subject: Subject,
    /// The length of each list [default: num of the config]
    #[arg(long, short, value_name = "N")]
    num: Option<usize>,
    /// Further fields of every query, such as rules, as JSON or as @FILE
    #[arg(long, value_name = "JSON", default_value = "{}")]
    query: String,
    /// A Parquet file, a folder for one, or a bucket URL of either
    #[arg(long, short, value_name = "PATH", default_value = "recommendations.parquet")]
    output: String,
}

/// A column of JSON text that a query may ask for: its name, whether the query does, and its value for a result.
type ExtraColumn = (&'static str, fn(&Query) -> bool, fn(&ItemScore) -> Option<Value>);

const EXTRAS: [ExtraColumn; 4] = [
    ("properties", |query| query.with_properties.is_some(), |result| Some(json!(result.properties.as_ref()?))),
    ("because", |query| query.explain == Some(true), |result| Some(json!(result.because.as_ref()?))),
    ("factors", |query| query.explain == Some(true), |result| Some(json!(result.factors.as_ref()?))),
    ("ranks", |query| query.with_ranks == Some(true), |result| Some(json!(result.ranks.as_ref()?))),
];

/// The extra columns that the request asks for under any of its placement's variants.
fn extras(config: &Config, request: &Value, query: &Query) -> Result<Vec<ExtraColumn>> {
    let mut queries = vec![query.clone()];
    if let Some(placement) = query.placement.as_deref().map(|name| config.placements.get(name)).transpose()? {
        for variant in placement.variant_names() {
            queries.push(
                Query::from_json(placement.query_for(variant, request.as_object().cloned().unwrap_or_default()))?.0,
            );
        }
    }
    Ok(EXTRAS.into_iter().filter(|extra| queries.iter().any(extra.1)).collect())
}

pub fn run(common: &ConfigArgs, args: &RecommendArgs) -> Result<()> {
    let config = common.load_config()?;
    require!(!config.params.ranks_given_lists_only(), "only the `ur` algorithm recommends from the whole catalogue");
    let from_file = |file| std::fs::read(file).map_err(|error| bad_input!("cannot read --query {file}: {error}"));
    let given = args.query.strip_prefix('@').map_or_else(|| Ok(args.query.clone().into_bytes()), from_file)?;
    let request = Query::read(&given).context("--query")?;
    let Resolved { query, warnings, .. } =
        config.placements.resolve(request.clone(), str::to_owned).context("--query")?;
    require!(query.iids.is_none(), "--query cannot hold iids");
    terminal::warn(warnings);
    let batch = BatchJob::open(common, &config, &args.output, "recommendations.parquet")?;
    let extras = extras(&config, &request, &query)?;
    let state: &State = &batch.live.read();
    let answer = |id: &str| {
        let mut own = query.clone();
        // Each user has a variant of their own.
        if query.placement.is_some() && args.subject == Subject::Users {
            let mut request = request.clone();
            request["user"] = id.into();
            own = config.placements.resolve(request, |user| state.erasures().lasting_id(user).into_owned())?.query;
        }
        own.num = args.num.map(Count).or(own.num);
        *(if args.subject == Subject::Users { &mut own.user } else { &mut own.item }) = Some(Id(id.to_owned()));
        results(state, &own, args.subject, batch.now)
    };
    let num = args.num.or(query.num.as_deref().copied()).unwrap_or(config.defaults.num);
    let round = ROUND_ROWS / (1 + 20 * extras.len()) / num.max(1) + 1;
    let mut writer = batch.writer(&table(args.subject, &extras, &[])?)?;
    let mut lists = 0;
    let mut warnings = BTreeSet::new();
    let mut answer_all = |ids: Vec<String>| {
        ids.chunks(round).try_for_each(|ids| {
            let (answers, warned): (Vec<_>, Vec<_>) =
                ids.par_iter().map(|id| answer(id)).collect::<Result<Vec<_>>>()?.into_iter().unzip();
            warnings.extend(warned.into_iter().flatten().unique().take(MOST_WARNINGS.saturating_sub(warnings.len())));
            lists += answers.iter().filter(|results| !results.is_empty()).count() as u64;
            anyhow::Ok(writer.write(&table(args.subject, &extras, &ids.iter().zip(answers).collect_vec())?)?)
        })
    };
    let catalogue = &state.ranker.catalogue;
    match args.subject {
        Subject::Items => answer_all(catalogue.present().map(|item| catalogue.id(item).to_owned()).sorted().collect())?,
        Subject::Users => batch.each_user(state, true, answer_all)?,
    }
    terminal::warn(warnings);
    batch.finish(writer, &format!("{} lists", count(lists)))
}

/// One list, and its warnings.
fn results(state: &State, query: &Query, subject: Subject, now: i64) -> Result<(Vec<ItemScore>, Vec<String>)> {
    let mut request = state.request_for(query, now)?;
    // A user who was deleted since training has no history, and is not named in the output.
    if subject == Subject::Users && request.history.is_empty() {
        return Ok(Default::default());
    }
    match state.ranker.respond(&mut request)? {
        Results::Recommended { item_scores } => Ok((item_scores, request.warnings)),
        Results::Ranked { .. } => Ok(Default::default()),
    }
}

fn table(subject: Subject, extras: &[ExtraColumn], answers: &[(&String, Vec<ItemScore>)]) -> Result<RecordBatch> {
    let rows = answers
        .iter()
        .flat_map(|(id, results)| results.iter().zip(1..).map(move |(result, rank)| (id, rank, result)))
        .collect_vec();
    let columns: [(&str, ArrayRef); 4] = [
        (
            if subject == Subject::Users { "user" } else { "source" },
            Arc::new(StringArray::from_iter_values(rows.iter().map(|row| row.0))),
        ),
        ("rank", Arc::new(Int32Array::from_iter_values(rows.iter().map(|row| row.1)))),
        ("item", Arc::new(StringArray::from_iter_values(rows.iter().map(|row| &row.2.item)))),
        ("score", Arc::new(Float64Array::from_iter_values(rows.iter().map(|row| row.2.score)))),
    ];
    let extra = |&(name, _, value): &ExtraColumn| {
        (name, Arc::new(StringArray::from_iter(rows.iter().map(|row| Some(value(row.2)?.to_string())))) as ArrayRef)
    };
    crossrec_store::parquet::table(columns.into_iter().chain(extras.iter().map(extra)))
}
