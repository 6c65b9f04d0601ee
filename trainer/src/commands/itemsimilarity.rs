//! `trainer itemsimilarity`: Mahout's job of that name, on the stages of training.

use super::ConfigArgs;
use crate::evaluation::scratch::ScratchTrainer;
use crate::work::events::Strictness;
use crate::work::training::ModelSpec;
use anyhow::Result;
use arrow::datatypes::Float64Type;
use crossrec_base::{limits, require};
use crossrec_events::{Event, Staging};
use crossrec_ingest::convert::{self, ReadSetting};
use crossrec_ingest::options::ReadOptions;
use crossrec_ingest::read::Readable;
use crossrec_ingest::report::Report;
use crossrec_kernel::names::Names;
use crossrec_kernel::similarity::Formula;
use crossrec_schemas::config::Config;
use crossrec_schemas::model::tables::{self, number_column, text_column};
use crossrec_schemas::model::{CORRELATORS, StoredModel};
use crossrec_store::Store;
use crossrec_store::scratch::Workspace;
use itertools::Itertools;
use serde_json::json;
use std::io::{BufWriter, Seek, Write};

const RATING: &str = "pio_rating";
const MEASURES: [(&str, &str, Formula); 7] = [
    ("SIMILARITY_COOCCURRENCE", "CooccurrenceCountSimilarity", Formula::Cooccurrence),
    ("SIMILARITY_LOGLIKELIHOOD", "LoglikelihoodSimilarity", Formula::LogLikelihood),
    ("SIMILARITY_TANIMOTO_COEFFICIENT", "TanimotoCoefficientSimilarity", Formula::Tanimoto),
    ("SIMILARITY_CITY_BLOCK", "CityBlockSimilarity", Formula::CityBlock),
    ("SIMILARITY_COSINE", "CosineSimilarity", Formula::ColumnCosine),
    ("SIMILARITY_PEARSON_CORRELATION", "PearsonCorrelationSimilarity", Formula::ColumnPearson),
    ("SIMILARITY_EUCLIDEAN_DISTANCE", "EuclideanDistanceSimilarity", Formula::ColumnEuclidean),
];

#[derive(Debug, clap::Args)]
#[command(rename_all = "camelCase")]
pub struct ItemSimilarityArgs {
    /// Rows of user, item, and optionally rating and time: a file, a folder or a bucket URL
    #[arg(long, short)]
    input: String,
    /// The folder for part-r-00000
    #[arg(long, short)]
    output: String,
    /// SIMILARITY_COOCCURRENCE, _LOGLIKELIHOOD, _TANIMOTO_COEFFICIENT, _CITY_BLOCK, _COSINE, _PEARSON_CORRELATION or _EUCLIDEAN_DISTANCE
    #[arg(long, short, value_parser = parse_measure, value_name = "MEASURE")]
    similarity_classname: Formula,
    /// Ignore the ratings
    #[arg(long, short, value_parser = clap::builder::BoolishValueParser::new(), num_args = 0..=1, default_value = "false", default_missing_value = "true", action = clap::ArgAction::Set, value_name = "TRUE|FALSE")]
    boolean_data: bool,
    /// Leave out pairs with a lower similarity
    #[arg(long, allow_negative_numbers = true)]
    threshold: Option<f64>,
    #[arg(long, short = 'm', default_value_t = 100, value_parser = clap::value_parser!(u64).range(1..=limits::CORRELATORS_PER_INDICATOR as u64), value_name = "N")]
    max_similarities_per_item: u64,
    /// Sample users and items with more preferences down to this
    #[arg(long, default_value_t = 500, value_parser = clap::value_parser!(u32).range(1..), value_name = "N")]
    max_prefs: u32,
    /// Ignore users with fewer preferences
    #[arg(long, default_value_t = 1, value_name = "N")]
    min_prefs_per_user: u32,
    #[arg(long, default_value_t = 0, allow_negative_numbers = true, value_name = "SEED")]
    random_seed: i64,
}

fn parse_measure(text: &str) -> Result<Formula, String> {
    let class = text.rsplit('.').next().unwrap_or(text);
    let found = MEASURES.iter().find(|(name, class_name, _)| name.eq_ignore_ascii_case(text) || *class_name == class);
    found
        .map(|measure| measure.2)
        .ok_or_else(|| format!("the measures are {}", MEASURES.iter().map(|measure| measure.0).join(", ")))
}

struct Preferences {
    staging: Staging,
    ignore_ratings: bool,
    rows: u64,
}

impl Preferences {
    fn add(&mut self, mut event: Event) -> Result<()> {
        if self.ignore_ratings || !event.properties.contains_key(RATING) {
            event.properties.insert(RATING.into(), 1.into());
        }
        // Mahout drops a rating of 0 from its sparse vectors, and ignores times.
        if event.properties[RATING] == 0 {
            return Ok(());
        }
        self.rows += 1;
        self.staging.add(Event { time: None, event: "rate".into(), ..event })
    }
}

pub fn run(common: &ConfigArgs, args: &ItemSimilarityArgs) -> Result<()> {
    require!(args.threshold.is_none_or(f64::is_finite), "--threshold must be a number");
    let workspace = Workspace::create(&common.resources.resolve()?.temp_dir)?;
    let output = Store::open_argument(&args.output)?;
    let document = json!({
        "storage": {"events": "events", "model": "model"},
        "datasource": {"params": {"actions": ["rate"], "minEventsPerUser": args.min_prefs_per_user, "eventWindow": {"removeDuplicates": true}}},
        "algorithms": [{"name": "mahoutItemBased", "params": {
            "numSimilarItems": args.max_similarities_per_item,
            "maxEventsPerEventType": args.max_prefs,
            "threshold": args.threshold.unwrap_or(0.0).max(f64::from_bits(1)),
            "seed": args.random_seed,
        }}],
    });
    let config = Config::from_document(serde_json::from_value(document)?, &workspace.path())?;
    let mut preferences =
        Preferences { staging: Staging::new(&workspace.path()), ignore_ratings: args.boolean_data, rows: 0 };
    let options = ReadOptions { time_format: Some("epoch".into()), ..ReadOptions::default() };
    let setting = ReadSetting::new(&options, Some(&config.params.reading));
    for file in Readable::find(std::slice::from_ref(&args.input), &workspace.path())? {
        convert::events(&file, &setting, &mut Report::silent_and_strict(), |events| {
            let rows = crossrec_events::EventRows::new(&events.batch);
            (0..events.batch.num_rows()).try_for_each(|row| preferences.add(rows.event(row)?))
        })?;
    }
    require!(preferences.rows > 0, "there are no preferences in {}", args.input);
    preferences.staging.upload(&Store::open(&config.events_location)?, "preferences")?;

    let scratch = ScratchTrainer::new(&common.resources, common.now, &config, workspace, Strictness::Strict)?;
    let store = scratch.model_store()?;
    let built = scratch
        .build(&ModelSpec { mahout_job: Some(args.similarity_classname), ..ModelSpec::new(&config, "job", &store) })?;
    let mut lines = BufWriter::new(tempfile::tempfile_in(scratch.workspace.path())?);
    let pairs = write_pairs(&built.model, built.targets.dictionary.names().collect(), &mut lines)?;
    let mut lines = lines.into_inner()?;
    lines.rewind()?;
    output.replace("part-r-00000", lines)?;
    output.replace("_SUCCESS", std::io::empty())?;
    Ok(writeln!(
        std::io::stdout(),
        "wrote {} pairs to {}",
        crossrec_base::terminal::count(pairs as u64),
        output.describe("part-r-00000")
    )?)
}

/// Writes each pair once, with the smaller id first. `ids` are in byte order.
fn write_pairs(model: &StoredModel, mut ids: Vec<&str>, out: &mut impl Write) -> Result<usize> {
    if ids.iter().all(|id| id.parse::<i128>().is_ok()) {
        ids.sort_by_cached_key(|id| id.parse::<i128>().ok());
    }
    let places: Names = ids.into_iter().collect();
    let mut pairs: Vec<(u32, u32, f64)> = Vec::new();
    model.each_batch(CORRELATORS, |batch| {
        let items = text_column(batch, tables::ITEM)?;
        let others = text_column(batch, tables::CORRELATOR)?;
        let rows = number_column::<Float64Type>(batch, tables::WEIGHT)?.values().iter().enumerate();
        pairs.extend(rows.filter_map(|(row, &similarity)| {
            let a = places.number(items.value(row))?;
            let b = places.number(others.value(row))?;
            Some((a.min(b), a.max(b), similarity))
        }));
        Ok(())
    })?;
    pairs.sort_by_key(|&(a, b, _)| (a, b));
    pairs.dedup_by_key(|&mut (a, b, _)| (a, b));
    for &(a, b, similarity) in &pairs {
        writeln!(out, "{}\t{}\t{similarity:?}", places.name(a), places.name(b))?;
    }
    Ok(pairs.len())
}
