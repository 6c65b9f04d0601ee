//! The glue to DataFusion and Ballista: tables, SQL functions, and running a statement here or on a cluster.
//!
//! It knows no stage. A program hands it its [`functions::Extensions`].

mod cgroup;
pub mod cluster;
mod codec;
pub mod functions;
pub mod held_files;
pub mod job;
pub mod progress;
pub mod resources;
pub mod runner;
pub mod session;
pub mod table;

use crossrec_base::error::{BadFile, BadInput, describe, is_bad_input};
use crossrec_store::is_not_found;
use datafusion::error::DataFusionError;
use std::sync::OnceLock;

/// An error comes back from a cluster as text, so its class and its bounds are marked in the text.
const BAD_INPUT: &str = "<<bad input>>";
const BAD_FILE: &str = "<<bad file>>";
const NOT_FOUND: &str = "<<not found>>";
const FAILURE: &str = "<<failure>>";
const END: &str = "<<end>>";

static COMMIT: OnceLock<&str> = OnceLock::new();

/// The program names its commit, so that a new commit need not compile this crate again.
pub fn set_commit(commit: &'static str) {
    COMMIT.get_or_init(|| commit);
}

/// What all processes of a cluster must share. Work files have no format version, so nothing looser will do.
/// CROSSREC_BUILD_TAG tells apart builds of one commit.
fn build() -> String {
    let tag = std::env::var("CROSSREC_BUILD_TAG").ok();
    let mut build = env!("CARGO_PKG_VERSION").to_owned();
    for detail in COMMIT.get().copied().into_iter().chain(tag.as_deref()) {
        build.push('+');
        build.push_str(&detail.replace(|c: char| !c.is_ascii_alphanumeric(), "-"));
    }
    build
}

pub fn to_datafusion(error: anyhow::Error) -> DataFusionError {
    let class = match (is_bad_input(&error), is_not_found(&error)) {
        (true, _) => BAD_INPUT,
        (_, true) => NOT_FOUND,
        _ => FAILURE,
    };
    let file = BadFile::within(&error).map(|file| format!("{BAD_FILE}{}{END}", file.location));
    DataFusionError::Execution(format!("{class}{}{END}{}", describe(&error), file.unwrap_or_default()))
}

pub fn from_datafusion(error: DataFusionError) -> anyhow::Error {
    let text = error.strip_backtrace();
    let marked = |class: &str| Some(text.split_once(class)?.1.split_once(END)?.0.to_owned());
    if let Some(message) = marked(BAD_INPUT) {
        marked(BAD_FILE).map_or_else(|| BadInput(message.clone()).into(), |file| BadFile::error(file, message.clone()))
    } else if let Some(message) = marked(NOT_FOUND) {
        object_store::Error::NotFound { path: String::new(), source: message.into() }.into()
    } else if matches!(error.find_root(), DataFusionError::ResourcesExhausted(_)) {
        anyhow::anyhow!("out of memory; raise --memory-limit ({text})")
    } else {
        anyhow::anyhow!(marked(FAILURE).unwrap_or(text))
    }
}

/// For a query that a user wrote: a failure of the store or of memory stays ours, and the rest is the query's.
pub fn from_users_query(error: DataFusionError) -> anyhow::Error {
    let is_ours = error.strip_backtrace().contains(END)
        || matches!(error.find_root(), DataFusionError::ResourcesExhausted(_) | DataFusionError::IoError(_));
    match from_datafusion(error) {
        error if is_ours => error,
        error => BadInput(describe(&error)).into(),
    }
}
