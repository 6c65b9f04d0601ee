//! Answers to placements, as Parquet files in a store of their own. They never enter training.

use anyhow::{Context, Result};
use arrow::array::{
    Array, ArrayRef, AsArray, ListBuilder, RecordBatch, StringArray, StringBuilder, TimestampMillisecondArray,
};
use arrow::datatypes::{DataType, TimestampMillisecondType};
use crossrec_base::time::Millis;
use crossrec_events::{Erasures, Reading};
use crossrec_store::parquet::{self, ParquetFile};
use crossrec_store::{FileInfo, Store};
use std::sync::Arc;

const EXPERIMENT: &str = "experiment";

#[derive(Debug, Clone, PartialEq)]
pub struct Impression {
    pub request_id: String,
    pub time: Millis,
    pub placement: String,
    pub variant: String,
    pub user: Option<String>,
    pub model: String,
    /// In the order in which they were shown.
    pub items: Vec<String>,
    /// The placement's key `experiment` at that time.
    pub experiment: Option<String>,
}

impl Impression {
    /// Whether neither `eventWindow` nor a `$delete` of its user has removed it.
    pub fn stands(&self, erasures: &Erasures, reading: &Reading, now: Millis) -> bool {
        let deletion = self.user.as_ref().and_then(|user| erasures.deletion_of("user", user));
        reading.window.is_none_or(|window| self.time >= now - window)
            && !deletion.is_some_and(|deletion| deletion.removes((self.time, self.time.saturating_mul(1_000_000))))
    }

    /// Estimates the memory that it takes.
    pub fn bytes(&self) -> usize {
        300 + self.user.as_ref().map_or(0, String::len) + self.items.iter().map(|item| 32 + item.len()).sum::<usize>()
    }
}

/// The column `experiment` exists only where it is used, so that other shops' tables keep their first layout.
pub fn to_batch(impressions: &[Impression], with_experiment: bool) -> Result<RecordBatch> {
    let texts = |pick: fn(&Impression) -> Option<&str>| {
        Arc::new(StringArray::from_iter(impressions.iter().map(pick))) as ArrayRef
    };
    let mut items = ListBuilder::new(StringBuilder::new());
    for shown in impressions {
        items.append_value(shown.items.iter().map(Some));
    }
    let experiments = with_experiment.then(|| (EXPERIMENT, texts(|shown| shown.experiment.as_deref())));
    let columns = [
        ("requestId", texts(|shown| Some(&shown.request_id))),
        (
            "time",
            Arc::new(
                TimestampMillisecondArray::from_iter_values(impressions.iter().map(|shown| shown.time))
                    .with_timezone("UTC"),
            ),
        ),
        ("placement", texts(|shown| Some(&shown.placement))),
        ("variant", texts(|shown| Some(&shown.variant))),
        ("user", texts(|shown| shown.user.as_deref())),
        ("model", texts(|shown| Some(&shown.model))),
        ("items", Arc::new(items.finish())),
    ];
    parquet::table(columns.into_iter().chain(experiments))
}

fn from_batch(batch: &RecordBatch) -> Result<Vec<Impression>> {
    let column = |name: &str| batch.column_by_name(name).with_context(|| format!("there is no column {name}"));
    let as_text =
        |array: &ArrayRef| anyhow::Ok(arrow::compute::cast(array, &DataType::Utf8)?.as_string::<i32>().clone());
    let texts = ["requestId", "placement", "variant", "user", "model"]
        .into_iter()
        .map(|name| as_text(column(name)?))
        .collect::<Result<Vec<_>>>()?;
    let times =
        column("time")?.as_primitive_opt::<TimestampMillisecondType>().context("time is not in milliseconds")?;
    let lists = column("items")?.as_list_opt::<i32>().context("items is not a list")?;
    let items = as_text(lists.values())?;
    let ends = lists.value_offsets();
    let experiments = batch.column_by_name(EXPERIMENT).map(as_text).transpose()?;
    let impression = |row: usize| Impression {
        request_id: texts[0].value(row).to_owned(),
        time: times.value(row),
        placement: texts[1].value(row).to_owned(),
        variant: texts[2].value(row).to_owned(),
        user: texts[3].is_valid(row).then(|| texts[3].value(row).to_owned()),
        model: texts[4].value(row).to_owned(),
        items: (ends[row]..ends[row + 1]).map(|at| items.value(at as usize).to_owned()).collect(),
        experiment: experiments.as_ref().filter(|names| names.is_valid(row)).map(|names| names.value(row).to_owned()),
    };
    Ok((0..batch.num_rows()).map(impression).collect())
}

/// Writes one new file, durably.
pub fn write(store: &Store, impressions: &[Impression]) -> Result<()> {
    let path = format!("{}.parquet", uuid::Uuid::now_v7().simple());
    let with_experiment = impressions.iter().any(|shown| shown.experiment.is_some());
    store.put(&path, parquet::encode(&to_batch(impressions, with_experiment)?)?)?;
    store.sync(&path)
}

pub fn list(store: &Store) -> Result<Vec<FileInfo>> {
    let is_ours = |file: &FileInfo| {
        file.path.ends_with(".parquet") && !file.path.starts_with(['.', '_']) && !file.path.contains('/')
    };
    Ok(store.list("")?.into_iter().filter(is_ours).collect())
}

/// Whether any of the files names an experiment. A file that cannot be opened is reported when it is read.
pub fn name_an_experiment(store: &Store, files: &[FileInfo]) -> bool {
    let mut opened = files.iter().rev().filter_map(|file| ParquetFile::open(store, file).ok());
    opened.any(|file| file.schema().index_of(EXPERIMENT).is_ok())
}

/// A file's impressions, some at a time.
pub fn read(store: &Store, file: &FileInfo) -> Result<impl Iterator<Item = Result<Vec<Impression>>> + use<>> {
    let name = store.describe(&file.path);
    let unreadable = move |error: anyhow::Error| {
        crossrec_base::error::BadFile::error(name.clone(), format!("{name} holds no impressions: {error}"))
    };
    Ok(ParquetFile::open(store, file)?.read_all()?.map(move |batch| from_batch(&batch?).map_err(&unreadable)))
}
