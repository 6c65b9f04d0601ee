//! `trainer audience`: the users who are likeliest to want an item, as Parquet.

use super::ConfigArgs;
use super::batch::BatchJob;
use crate::audience::{Audience, has_bought};
use anyhow::Result;
use arrow::array::{ArrayRef, Float64Array, Int32Array, StringArray};
use crossrec_base::error::quoted;
use crossrec_base::require;
use crossrec_base::terminal::count;
use crossrec_ranker::live::State;
use itertools::Itertools;
use rayon::prelude::*;
use std::sync::Arc;

#[derive(Debug, clap::Args)]
pub struct AudienceArgs {
    /// The item's id
    #[arg(long, value_name = "ID")]
    item: String,
    /// The number of users
    #[arg(long, short, value_name = "N", default_value_t = 200, value_parser = clap::value_parser!(u32).range(1..=100_000_000))]
    num: u32,
    /// Leave out the users who have had a primary event on the item
    #[arg(long)]
    exclude_buyers: bool,
    /// A Parquet file, a folder for one, or a bucket URL of either
    #[arg(long, short, value_name = "PATH", default_value = "audience.parquet")]
    output: String,
}

pub fn run(common: &ConfigArgs, args: &AudienceArgs) -> Result<()> {
    let batch = BatchJob::open(common, &common.load_config()?, &args.output, "audience.parquet")?;
    let state: &State = &batch.live.read();
    let catalogue = &state.ranker.catalogue;
    let wanted = args.num as usize;
    require!(
        catalogue.number(&args.item).is_some_and(|item| catalogue.is_present(item)),
        "--item {} is not in the catalogue; ids are exact, and `trainer sql \"SELECT item FROM items\"` lists them",
        quoted(&args.item)
    );
    let audience = Audience::new(&state.ranker, &[&args.item], batch.now);
    let mut best = Vec::<(String, f64)>::new();
    let order = |a: &(String, f64), b: &(String, f64)| b.1.total_cmp(&a.1).then_with(|| a.0.cmp(&b.0));
    batch.each_user(state, false, |users| {
        let scored = |user: String| {
            // A user who was deleted since training has no history, and is not named in the output.
            let history = state.history_of(&user)?;
            let counts = !(history.is_empty() || args.exclude_buyers && has_bought(&history, &args.item));
            counts.then(|| Ok((user, audience.scores(history)?[0]))).transpose()
        };
        best.extend(users.into_par_iter().map(scored).collect::<Result<Vec<_>>>()?.into_iter().flatten());
        if best.len() > 2 * wanted {
            best.select_nth_unstable_by(wanted, order);
            best.truncate(wanted);
        }
        Ok(())
    })?;
    let best = best.into_iter().k_smallest_by(wanted, order).collect_vec();
    let columns: [(&str, ArrayRef); 3] = [
        ("user", Arc::new(StringArray::from_iter_values(best.iter().map(|(user, _)| user)))),
        ("rank", Arc::new(Int32Array::from_iter_values(1..=best.len() as i32))),
        ("score", Arc::new(Float64Array::from_iter_values(best.iter().map(|(_, score)| score / best[0].1)))),
    ];
    let table = crossrec_store::parquet::table(columns)?;
    let mut writer = batch.writer(&table)?;
    writer.write(&table)?;
    batch.finish(writer, &format!("{} users", count(best.len() as u64)))
}
