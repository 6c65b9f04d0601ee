//! Where a config keeps its events, models and impressions, and which search server it names.

use super::bounds::count;
use super::{SearchServer, file};
use anyhow::{Context, Result};
use crossrec_base::error::quoted;
use crossrec_base::{bad_input, require};
use std::path::Path;

pub fn of_events_and_model(storage: file::Storage, app_name: &str, folder: &Path) -> Result<(String, String)> {
    let locate = |given: Option<String>, key: &str| {
        let is_folder_name = !["", ".", ".."].contains(&app_name) && !app_name.contains(['/', '\\']);
        require!(
            given.is_some() || is_folder_name,
            "appName {} cannot name a folder; set storage.{key}",
            quoted(app_name)
        );
        crossrec_store::locate(&given.unwrap_or_else(|| format!("data/{app_name}/{key}")), folder)
            .context(format!("storage.{key}"))
    };
    let events = locate(storage.events, "events")?;
    let model = locate(storage.model, "model")?;
    require!(
        !crossrec_store::lies_within(&model, &events) && !crossrec_store::lies_within(&events, &model),
        "storage.events and storage.model lie within each other, so models would be read as events; keep them apart"
    );
    Ok((events, model))
}

pub fn of_impressions(given: Option<String>, [events, model]: [&str; 2], folder: &Path) -> Result<String> {
    let Some(given) = given else {
        let events = events.trim_end_matches('/');
        // Nothing lies beside a whole bucket, and readers of events pass over a name with an underscore.
        let is_bucket = events.split_once("://").is_some_and(|(_, path)| !path.contains('/'));
        return Ok(match events.strip_suffix("/events") {
            _ if is_bucket => format!("{events}/_impressions"),
            Some(parent) => format!("{parent}/impressions"),
            None => format!("{events}-impressions"),
        });
    };
    let location = crossrec_store::locate(&given, folder).context("storage.impressions")?;
    let overlaps =
        |other: &str| crossrec_store::lies_within(&location, other) || crossrec_store::lies_within(other, &location);
    require!(
        !overlaps(events) && !overlaps(model),
        "storage.impressions overlaps storage.events or storage.model; keep them apart"
    );
    Ok(location)
}

pub fn search(given: file::Search, index_name: Option<String>, folder: &Path) -> Result<SearchServer> {
    let url = url::Url::parse(&given.url).ok().filter(|url| ["http", "https"].contains(&url.scheme()));
    let url = url.ok_or_else(|| bad_input!("search.url must look like http://localhost:9200"))?;
    require!(
        url.username().is_empty() && url.password().is_none(),
        "search.url holds credentials; move them to ES_USERNAME and ES_PASSWORD"
    );
    let alias = index_name.unwrap_or_else(|| "urindex".into());
    let allowed = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || "-_.".contains(c);
    require!(
        alias.len() <= 150 && alias.starts_with(|c: char| c.is_ascii_alphanumeric()) && alias.chars().all(allowed),
        "indexName {} cannot name an index; use up to 150 lower-case letters, digits, '-', '_' and '.'",
        quoted(&alias)
    );
    let is_region =
        |region: &String| !region.is_empty() && region.chars().all(|c| c.is_ascii_alphanumeric() || c == '-');
    require!(given.aws_region.iter().all(is_region), "search.awsRegion must look like eu-west-1");
    Ok(SearchServer {
        url,
        alias,
        ca_cert: given.ca_cert.map(|path| folder.join(path)),
        timeout: std::time::Duration::from_millis(given.timeout.map_or(5000, |timeout| *timeout as u64)),
        shards: given.shards.is_some().then(|| count("search.shards", &given.shards, 1, 1024)).transpose()?,
        replicas: given.replicas.map(|replicas| *replicas),
        aws_region: given.aws_region,
        is_readable: given.readable == Some(true),
    })
}
