//! Other methods' lists, which `--others` has scored beside ours.

use anyhow::{Context, Result};
use crossrec_base::error::printable;
use crossrec_base::{json, refuse, require};
use crossrec_events::{Column, EventRows};
use crossrec_ingest::convert::{self, EventBatch, ReadSetting};
use crossrec_ingest::options::ReadOptions;
use crossrec_ingest::read::Readable;
use crossrec_ingest::report::Report;
use foldhash::HashMap;
use itertools::Itertools;
use std::path::Path;

pub struct OtherMethod {
    pub name: String,
    /// Each user's items, with their ranks.
    lists: HashMap<String, Vec<(f64, String)>>,
}

pub fn parse_flag(text: &str) -> Result<(String, String), &'static str> {
    let (name, file) = text
        .split_once('=')
        .filter(|(name, file)| !name.is_empty() && !file.is_empty())
        .ok_or("expected NAME=FILE, such as als=als.parquet")?;
    Ok((printable(name), file.to_owned()))
}

/// Reads each named file, which may be of any format that `trainer import` reads.
pub fn read(named: &[(String, String)], temp_dir: &Path) -> Result<Vec<OtherMethod>> {
    require!(
        named.iter().map(|(name, _)| name.as_str()).chain(["model"]).all_unique(),
        "--others needs a name of its own for each method, other than \"model\""
    );
    let column = |name: &str| Some(name.to_owned());
    let options = ReadOptions {
        user: column("user"),
        item: column("item"),
        rating: column("rank"),
        time: column("none"),
        event: column("listed"),
        ..ReadOptions::default()
    };
    let read_one = |(name, file): &(String, String)| {
        let mut method = OtherMethod { name: name.clone(), lists: HashMap::default() };
        let setting = ReadSetting::new(&options, None);
        let read = Readable::find(std::slice::from_ref(file), temp_dir).and_then(|files| {
            files.iter().try_for_each(|file| {
                convert::events(file, &setting, &mut Report::silent_and_strict(), |events| method.add(events))
            })
        });
        read.with_context(|| format!("the lists of {name:?} need the columns user, rank and item"))?;
        method.lists.values_mut().for_each(|list| list.sort_by(|a, b| a.0.total_cmp(&b.0)));
        Ok(method)
    };
    named.iter().map(read_one).collect()
}

impl OtherMethod {
    /// The user's first `k` items. An item that is listed twice counts once.
    pub fn list(&self, user: &str, k: usize) -> Vec<String> {
        self.lists.get(user).into_iter().flatten().map(|(_, item)| item).unique().take(k).cloned().collect()
    }

    fn add(&mut self, events: EventBatch) -> Result<()> {
        let rows = EventRows::new(&events.batch);
        for row in 0..events.batch.num_rows() {
            let [user, item, properties] = [Column::EntityId, Column::TargetId, Column::Properties]
                .map(|column| rows.text(column, row).unwrap_or_default());
            let rank = json::parse(properties.as_bytes()).ok().and_then(|properties| properties["pio_rating"].as_f64());
            let Some(rank) = rank else { refuse!("a row of the user {user:?} has no rank") };
            self.lists.entry(user.to_owned()).or_default().push((rank, item.to_owned()));
        }
        Ok(())
    }
}
