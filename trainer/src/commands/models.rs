//! `trainer models`.

use anyhow::Result;
use crossrec_base::bad_input;
use crossrec_schemas::model::{REPORT, StoredModel, pointer};
use crossrec_store::Store;

pub fn list(models: &Store) -> Result<String> {
    let versions = pointer::versions(models)?;
    let current = pointer::current(models).ok().flatten();
    if versions.is_empty() {
        return Err(bad_input!("there is no model in {} yet; run `trainer`", models.location()));
    }
    Ok(versions
        .iter()
        .map(|version| format!("{version}{}\n", if current.as_ref() == Some(version) { "  current" } else { "" }))
        .collect())
}

pub fn report(models: &Store) -> Result<String> {
    Ok(String::from_utf8_lossy(&StoredModel::required(models)?.store.get(REPORT)?).into_owned())
}
