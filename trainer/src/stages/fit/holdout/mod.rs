//! Hides some users' last events, so that the fit can judge a model that has not seen them.

mod choice;
mod user;

pub use choice::LEAST_USERS;
pub use user::HeldOutUser;

use crate::stages::prepare::downsample::Sampled;
use crate::work::cache::Output;
use crate::work::histories::Cut;
use crate::work::matrix::{Cells, HiddenCells, Margins, Matrix, ShardFile};
use crate::work::training::Training;
use anyhow::Result;
use crossrec_dataflow::functions::{Extensions, Task};
use crossrec_dataflow::job::Job;
use itertools::Itertools;
use serde::{Deserialize, Serialize};
use std::sync::Arc;

/// With a larger share of all events held out, a model that lacks them is clearly worse.
const LARGEST_SHARE_TO_LACK: f64 = 0.02;
/// With fewer events, counting twice takes only a moment.
const LEAST_EVENTS_TO_COUNT_ONCE: u64 = 1_000_000;

pub struct Holdout {
    /// The users are sorted by their hashes. There are none if there were too few to fit on.
    pub users: Vec<HeldOutUser>,
    /// Last steps were held out, and not single items.
    pub by_time: bool,
    /// The histories and the matrix, without the held-out events.
    pub sampled: Arc<Sampled>,
    pub hidden_cells: HiddenCells,
    /// So few events are held out that the published model can share its correlators with the fit's.
    pub counts_once: bool,
}

pub fn register(extensions: &mut Extensions) {
    extensions.add_task::<choice::FindUsers>();
    extensions.add_task::<user::CopyUsers>();
    extensions.add_task::<HideCells>();
}

pub fn run(training: &Training, sampled: &Output<Sampled>) -> Result<Output<Holdout>> {
    let runner = &training.runner;
    let histories = &sampled.histories;
    training.stage("holdout", sampled, || {
        let Some(cuts) = choice::choose(training, sampled)?.map(Arc::new) else {
            let sampled = Arc::new(Sampled::clone(sampled));
            return Ok(Holdout {
                users: Vec::new(),
                by_time: false,
                sampled,
                hidden_cells: HiddenCells::new(),
                counts_once: false,
            });
        };
        let parts = histories.parts(runner.resources.partitions);
        let files =
            runner.tasks(|| user::CopyUsers { histories: histories.clone(), parts, cuts: cuts.clone() }, parts)?;
        let mut users: Vec<HeldOutUser> =
            files.iter().map(|file| HeldOutUser::load_all(file)).flatten_ok().try_collect()?;
        users.sort_by_key(|user| user.hash);
        let hidden_cells = cells_to_hide(&sampled.cells.margins, &users);
        let cells = Arc::new(hide(training, &sampled.cells.matrix, &hidden_cells)?);
        let events: u64 = sampled.event_counts.kinds.iter().map(|kind| kind.events).sum();
        let share = users.iter().map(|user| user.taken.len()).sum::<usize>() as f64 / events as f64;
        Ok(Holdout {
            users,
            hidden_cells,
            by_time: cuts.users.values().any(|cut| matches!(cut, Cut::From(_))),
            sampled: Arc::new(Sampled { cells, histories: histories.without(&cuts), ..Sampled::clone(sampled) }),
            counts_once: events >= LEAST_EVENTS_TO_COUNT_ONCE && share < LARGEST_SHARE_TO_LACK,
        })
    })
}

/// The held-out cells of the matrix. A target that only held-out events mention keeps them, so that it still
/// gets its lists. The fit never recommends such an item.
fn cells_to_hide(margins: &Margins, users: &[HeldOutUser]) -> HiddenCells {
    let mut lost: HiddenCells = users.iter().map(|user| (user.hash, user.lost_columns())).collect();
    let losers = lost.values().flatten().copied().counts();
    let has_other_users =
        |column: &u32| margins.users.get(*column as usize).is_some_and(|&all| all as usize > losers[column]);
    lost.values_mut().for_each(|columns| columns.retain(has_other_users));
    lost
}

fn hide(training: &Training, matrix: &Matrix, lost: &HiddenCells) -> Result<Cells> {
    let runner = &training.runner;
    let parts = matrix.shards.len().min(training.runner.resources.partitions);
    let hidden = runner.tasks(|| HideCells { matrix: matrix.clone(), parts, lost: lost.clone() }, parts)?;
    Matrix::assemble(&hidden, &matrix.starts, matrix.rated, &runner.folder("matrix")?)
}

#[derive(Serialize, Deserialize)]
struct HideCells {
    matrix: Matrix,
    parts: usize,
    lost: HiddenCells,
}

impl Task for HideCells {
    const NAME: &str = "hide_held_out_cells";
    /// The new shards and their margins.
    type Receipt = (Vec<ShardFile>, String);

    fn run(job: &Job<Self>, part: usize) -> Result<Self::Receipt> {
        let Self { matrix, parts, lost } = &job.spec;
        let lost: foldhash::HashMap<u64, &Vec<u32>> = lost.iter().map(|(&user, columns)| (user, columns)).collect();
        matrix.filter((*parts, part), &job.folder, |user| {
            let lost = lost.get(&user);
            move |column| lost.is_none_or(|lost| lost.binary_search(&column).is_err())
        })
    }
}
