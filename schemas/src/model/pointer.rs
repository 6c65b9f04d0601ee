//! `current.json`, which names the model that serves.

use super::{MANIFEST, StoredModel};
use anyhow::{Context, Result};
use chrono::NaiveDateTime;
use crossrec_base::error::{quoted, quoted_list};
use crossrec_base::time::Millis;
use crossrec_base::{bad_input, require};
use crossrec_store::{Store, if_found};
use serde_json::{Value, json};

const POINTER: &str = "current.json";
const TIME_FORMAT: &str = "%Y%m%dt%H%M%S%3f";

/// A name that sorts by time, and suits a folder and an index alike.
pub fn new_version() -> String {
    let now = chrono::DateTime::from_timestamp_millis(crossrec_base::time::now()).unwrap_or_default();
    format!("{}-{}", now.format(TIME_FORMAT), &uuid::Uuid::new_v4().simple().to_string()[..6])
}

/// When the run that made this version began.
pub fn start_of(version: &str) -> Option<Millis> {
    Some(NaiveDateTime::parse_from_str(version.split_once('-')?.0, TIME_FORMAT).ok()?.and_utc().timestamp_millis())
}

pub fn is_version(name: &str) -> bool {
    name.split_once('-').is_some_and(|(time, suffix)| {
        NaiveDateTime::parse_from_str(time, TIME_FORMAT).is_ok() && suffix.bytes().all(|byte| byte.is_ascii_hexdigit())
    })
}

fn parse(content: &[u8]) -> Option<String> {
    let version = serde_json::from_slice::<Value>(content).ok()?["version"].as_str()?.to_owned();
    (!version.is_empty() && !version.contains('/') && !version.starts_with('.')).then_some(version)
}

pub fn current(models: &Store) -> Result<Option<String>> {
    let damaged =
        || format!("{} does not name a version; train again, or run `trainer rollback`", models.describe(POINTER));
    if_found(models.get(POINTER))?.map(|content| parse(&content).with_context(damaged)).transpose()
}

/// The complete models, oldest first.
pub fn versions(models: &Store) -> Result<Vec<String>> {
    let mut complete = Vec::new();
    for name in models.folders("")?.into_iter().filter(|name| is_version(name)) {
        if if_found(models.head(&format!("{name}/{MANIFEST}")))?.is_some() {
            complete.push(name);
        }
    }
    Ok(complete)
}

fn content(version: &str) -> Vec<u8> {
    format!("{}\n", json!({"version": version})).into_bytes()
}

/// Makes a version current, unless a run that began later has published meanwhile. Returns the one that is current.
/// `at_start` is what was current when the run began: replacing that is right even if a clock was set back.
pub fn advance(models: &Store, version: &str, at_start: Option<&str>) -> Result<String> {
    let mut winner = version.to_owned();
    models.update(POINTER, |found| {
        let newer = found.and_then(parse).filter(|found| found.as_str() > version && Some(found.as_str()) != at_start);
        winner = newer.unwrap_or_else(|| version.to_owned());
        Ok((winner == version).then(|| content(version)))
    })?;
    Ok(winner)
}

/// Makes `wanted` current, or else the newest model before the current one, if its files are sound.
pub fn roll_back(models: &Store, wanted: Option<&str>) -> Result<String> {
    let kept = versions(models)?;
    let version = match wanted {
        Some(wanted) => wanted,
        None => {
            let current = if_found(models.get(POINTER))?.and_then(|content| parse(&content));
            let earlier = kept.iter().rfind(|version| current.as_ref().is_none_or(|current| *version < current));
            earlier.ok_or_else(|| bad_input!("there is no earlier model in {}", models.location()))?
        }
    };
    require!(
        kept.iter().any(|kept| kept == version),
        "there is no model {}; kept are {}",
        quoted(version),
        quoted_list(&kept)
    );
    let folder = StoredModel::open(models, version)?;
    folder.manifest.files.iter().try_for_each(|file| file.fetch(&folder.store).map(drop))?;
    models.update(POINTER, |_| Ok(Some(content(version))))?;
    Ok(version.to_owned())
}
