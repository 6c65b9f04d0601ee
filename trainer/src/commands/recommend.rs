//! `trainer recommend`: the answer to a query for every user or every item, as Parquet.

use super::Common;
use anyhow::{Context, Result};
use arrow::array::{ArrayRef, Float64Array, Int32Array, RecordBatch, StringArray};
use crossrec_base::json::{Count, Id};
use crossrec_base::terminal::{self, count};
use crossrec_base::{require, time};
use crossrec_ranker::Ranker;
use crossrec_ranker::live::{Live, MemoryLog, State};
use crossrec_schemas::answers::{ItemScore, Results};
use crossrec_schemas::models::StoredModel;
use crossrec_schemas::queries::Query;
use crossrec_schemas::queries::placements::Resolved;
use crossrec_store::{Store, lies_within};
use itertools::Itertools;
use parquet::arrow::ArrowWriter;
use parquet::basic::Compression;
use parquet::file::properties::WriterProperties;
use rayon::prelude::*;
use std::io::{Seek, Write};
use std::sync::Arc;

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
    /// Further fields of every query, as JSON, such as rules
    #[arg(long, value_name = "JSON", default_value = "{}")]
    query: String,
    /// A Parquet file, a folder for one, or an s3:// URL of either
    #[arg(long, short, value_name = "PATH", default_value = "recommendations.parquet")]
    output: String,
}

pub fn run(common: &Common, args: &RecommendArgs) -> Result<()> {
    let (config, temp_dir) = (common.load_config()?, common.resources.resolve()?.temp_dir);
    require!(!config.params.ranks_given_lists_only(), "only the `ur` algorithm recommends from the whole catalogue");
    let request = Query::read(args.query.as_bytes()).context("--query")?;
    let Resolved { mut query, warnings, .. } =
        config.placements.resolve(request.clone(), str::to_owned).context("--query")?;
    require!(query.iids.is_none(), "--query cannot hold iids");
    query.num = args.num.map(Count).or(query.num);
    let output = Store::open_argument(&args.output)?;
    require!(
        !lies_within(output.location(), &config.events_location),
        "--output lies in the event store, where it would be read as events"
    );
    let name = if args.output.ends_with(".parquet") { "" } else { "recommendations.parquet" };

    let (model, log) = (StoredModel::required(&Store::open(&config.model_location)?)?, Arc::new(MemoryLog::default()));
    let live = Live::start(Ranker::new(&config, &model, &temp_dir, true)?, log.clone(), None)?;
    terminal::warn([warnings, live.catch_up(&Store::open(&config.events_location)?)?].concat());
    let (state, now) = (live.read(), common.now.unwrap_or_else(time::now));
    let properties = WriterProperties::builder().set_compression(Compression::SNAPPY).build();
    let mut writer =
        ArrowWriter::try_new(tempfile::tempfile_in(&temp_dir)?, batch(args.subject, &[])?.schema(), Some(properties))?;
    let (mut lists, round) = (0, ROUND_ROWS / query.num.as_deref().unwrap_or(&config.defaults.num).max(&1) + 1);
    let state: &State = &state;
    // Each user has a variant of their own.
    let query_for = |id: &str| {
        let mut own = query.clone();
        if query.placement.is_some() && args.subject == Subject::Users {
            let mut request = request.clone();
            request["user"] = id.into();
            own = config.placements.resolve(request, |user| state.erasures().lasting_id(user).into_owned())?.query;
            own.num = args.num.map(Count).or(own.num);
        }
        *(if args.subject == Subject::Users { &mut own.user } else { &mut own.item }) = Some(Id(id.to_owned()));
        anyhow::Ok(own)
    };
    let mut merged = foldhash::HashSet::default();
    let mut answer_all = |ids: Vec<String>| {
        let with_other_ids = |id: String| match state.ids_of(&id) {
            ids if ids.is_empty() || args.subject == Subject::Items => vec![id],
            ids => ids.iter().filter(|id| merged.insert(*id)).cloned().collect(),
        };
        let ids = ids.into_iter().flat_map(with_other_ids).collect_vec();
        ids.chunks(round).try_for_each(|ids| {
            let answers: Vec<_> = ids
                .par_iter()
                .map(|id| Ok((id, answer(state, &query_for(id)?, args.subject, now)?)))
                .collect::<Result<_>>()?;
            lists += answers.iter().filter(|(_, results)| !results.is_empty()).count() as u64;
            anyhow::Ok(writer.write(&batch(args.subject, &answers)?)?)
        })
    };
    if args.subject == Subject::Items {
        answer_all(
            state.ranker.catalog.present().map(|item| state.ranker.catalog.id(item).to_owned()).sorted().collect(),
        )?;
    } else {
        let (history, newer) = (&state.ranker.model.history, log.users());
        for bucket in 0..history.buckets() {
            answer_all(
                history
                    .users_in(bucket)?
                    .map_ok(|(user, _)| user)
                    .filter_ok(|user| !newer.contains(user))
                    .try_collect()?,
            )?;
        }
        answer_all(newer.into_iter().sorted().collect())?;
    }
    let mut file = writer.into_inner()?;
    file.rewind()?;
    output.upload(name, file)?;
    Ok(writeln!(std::io::stdout(), "wrote {} lists to {}", count(lists), output.describe(name))?)
}

fn answer(state: &State, query: &Query, subject: Subject, now: i64) -> Result<Vec<ItemScore>> {
    let mut request = state.request_for(query, now)?;
    // A user who was deleted since training has no history, and is not named in the output.
    if subject == Subject::Users && request.history.is_empty() {
        return Ok(Vec::new());
    }
    match state.ranker.respond(&mut request)? {
        Results::Recommended { item_scores } => Ok(item_scores),
        Results::Ranked { .. } => Ok(Vec::new()),
    }
}

fn batch(subject: Subject, answers: &[(&String, Vec<ItemScore>)]) -> Result<RecordBatch> {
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
    crossrec_store::parquet::table(columns)
}
