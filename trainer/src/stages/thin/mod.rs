//! The function of `thin.sql`.

use super::dictionary::{Dictionary, kind_of};
use super::matrix::{Margins, Matrix, ShardFile, target_hashes};
use super::share;
use crate::dataflow::functions::Task;
use crate::dataflow::job::{Job, Shared};
use anyhow::Result;
use crossrec_kernel::sampling::survives_thinning;
use crossrec_kernel::sparse::Rows;
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
pub struct Thin {
    pub matrix: Matrix,
    pub blocks: usize,
    /// By indicator.
    pub caps: Vec<usize>,
    pub seed: u64,
    pub dictionary_file: String,
    #[serde(skip)]
    pub dictionary: Shared<Dictionary>,
    /// By column: its users before thinning, and its target's hash.
    #[serde(skip)]
    pub columns: Shared<(Vec<u32>, Vec<u64>)>,
}

impl Task for Thin {
    const NAME: &str = "thin_popular_targets";
    const SQL: &str = include_str!("../../sql/thin.sql");
    /// The new shards and their margins.
    type Receipt = (Vec<ShardFile>, String);

    fn run(job: &Job<Self>, block: usize) -> Result<Self::Receipt> {
        let (spec, matrix) = (&job.spec, &job.spec.matrix);
        let (users, hashes) = &*spec.columns.get(|| {
            let dictionary = spec.dictionary.get(|| Dictionary::load(&spec.dictionary_file))?;
            Ok((Margins::load(&matrix.margins_file)?.users, target_hashes(&dictionary, spec.seed)))
        })?;
        let (mut margins, mut shards) = (Margins::new(&matrix.starts, matrix.rated), Vec::new());
        for number in share(matrix.shards.len(), spec.blocks, block) {
            let (mut shard, mut kept) = (matrix.shards[number].load()?, Rows::default());
            for (row, &user) in shard.user_hashes.iter().enumerate() {
                for (column, rating) in shard.rows.cells(row) {
                    let cap = spec.caps[kind_of(&matrix.starts, column)];
                    if survives_thinning(user, hashes[column as usize], users[column as usize], cap) {
                        kept.ids.push(column);
                        kept.values.extend(matrix.rated.then_some(rating));
                    }
                }
                kept.end_row();
            }
            margins.add_rows(&kept);
            shard.rows = kept;
            shards.push(shard.save(&job.folder, number)?);
        }
        Ok((shards, margins.save(&job.folder, block)?))
    }
}
