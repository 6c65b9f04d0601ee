//! Finds the models that hold a user.

use crate::publish;
use anyhow::Result;
use crossrec_base::error::quoted;
use crossrec_base::terminal;
use crossrec_schemas::model::{StoredModel, history, pointer};
use crossrec_store::scratch::Workspace;
use crossrec_store::{Store, is_unreachable};
use std::time::Duration;

const LOOK_AGAIN: Duration = Duration::from_millis(200);

/// Waits for the trainings that began before this version, since they may have read the users' events.
pub fn wait_for_trainings_before(version: &str, models: &Store, workspace: &Workspace) -> Result<()> {
    let is_running = || {
        let running = publish::running_versions(models, workspace)?;
        anyhow::Ok(running.iter().any(|running| running.as_str() < version))
    };
    if is_running()? {
        terminal::inform("waiting for the training that is running ...");
    }
    while is_running()? {
        std::thread::sleep(LOOK_AGAIN);
    }
    Ok(())
}

/// The versions that hold one of the ids, and those that are too damaged to tell.
pub fn holding(ids: &[String], models: &Store, workspace: &Workspace) -> Result<Vec<String>> {
    let mut found = Vec::new();
    for version in pointer::versions(models)? {
        match StoredModel::open(models, &version).and_then(|model| holds(&model, ids, workspace)) {
            Ok(false) => {}
            Err(error) if is_unreachable(&error) => return Err(error),
            Ok(true) | Err(_) => found.push(version),
        }
    }
    Ok(found)
}

fn holds(model: &StoredModel, ids: &[String], workspace: &Workspace) -> Result<bool> {
    let merges = model.erasures(Some(&workspace.path()))?;
    for id in ids {
        let is_in_warning = model.manifest.warnings.iter().any(|warning| warning.contains(&quoted(id)));
        if is_in_warning || !merges.ids_of(id).is_empty() || history::has_user(model, id)? {
            return Ok(true);
        }
    }
    Ok(false)
}
