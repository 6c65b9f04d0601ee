//! The apps that one process is to serve: their configs and keys, checked against each other.

use crate::setup::keys::AppKeys;
use crate::setup::options::{ServerArgs, ServingOptions};
use anyhow::{Context, Result};
use crossrec_base::error::quoted;
use crossrec_base::{json, limits, refuse, require, text};
use crossrec_schemas::config::{Config, DEFAULT_FILE};
use crossrec_store::lies_within;
use std::io::Read;
use std::net::IpAddr;
use std::path::{Path, PathBuf};

/// Files of the older layout, which belong to the `engine.json` beside them.
const SECTIONS: [&str; 3] = ["algorithms.json", "datasource.json", "preparator.json"];

pub struct AppConfig {
    pub name: String,
    pub file: PathBuf,
    /// One that cannot be read leaves the other apps serving.
    pub config: Result<Config>,
    pub keys: AppKeys,
}

pub struct AppConfigs {
    pub entries: Vec<AppConfig>,
    /// One file was given, and its app has the servers to itself.
    pub is_single: bool,
}

/// The `.json` files in a folder, and the `engine.json` of each folder within it.
fn configs_in(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in std::fs::read_dir(folder).with_context(|| format!("cannot read {}", folder.display()))? {
        let (path, name) = entry.map(|entry| (entry.path(), entry.file_name().to_string_lossy().into_owned()))?;
        let is_config = name.ends_with(".json") && !SECTIONS.contains(&name.as_str());
        let file = if path.is_dir() { path.join(DEFAULT_FILE) } else { path };
        if !name.starts_with('.') && file.is_file() && (is_config || file.ends_with(DEFAULT_FILE)) {
            files.push(file);
        }
    }
    require!(!files.is_empty(), "{} holds no .json file, and no folder with an {DEFAULT_FILE}", folder.display());
    files.sort();
    Ok(files)
}

/// Looks for the app's name in a config that cannot be parsed, so that its clients get an answer that they retry.
fn name_in_broken(file: &Path) -> Option<String> {
    let mut bytes = Vec::new();
    std::fs::File::open(file).ok()?.take(limits::CONFIG_BYTES as u64).read_to_end(&mut bytes).ok()?;
    let text = text::straighten(&text::decode(&bytes).ok()?).to_string();
    ["engineId", "appName", "appId"].into_iter().find_map(|key| {
        text.match_indices(&format!("\"{key}\"")).find_map(|(at, quoted_key)| {
            let rest = text[at + quoted_key.len()..].trim_start().strip_prefix(':')?;
            let value = serde_json::Deserializer::from_str(rest).into_iter::<serde_json::Value>().next()?.ok()?;
            json::scalar_text(&value).map(Into::into)
        })
    })
}

pub fn variable_suffix(name: &str) -> String {
    name.chars().map(|c| if c.is_ascii_alphanumeric() { c.to_ascii_uppercase() } else { '_' }).collect()
}

fn keys_of(name: &str, args: &ServerArgs, is_exposed: bool) -> AppKeys {
    let own = |variable: &str| {
        let text = std::env::var(format!("{variable}_{}", variable_suffix(name))).unwrap_or_default();
        Vec::from_iter(text.split(',').filter(|key| !key.trim().is_empty()).map(str::to_owned))
    };
    let query =
        Some(own("CROSSREC_QUERY_KEY")).filter(|keys| !keys.is_empty()).unwrap_or_else(|| args.query_key.clone());
    AppKeys::new(&[own("CROSSREC_ACCESS_KEY"), args.access_key.clone()].concat(), &query, is_exposed)
}

/// The access keys in variables that name no app. They may be those of an app whose name cannot be read.
fn unclaimed_keys(entries: &[AppConfig]) -> impl Iterator<Item = String> {
    let is_unclaimed = |suffix: &str| entries.iter().all(|entry| variable_suffix(&entry.name) != suffix);
    let variables = std::env::vars_os().filter_map(|(name, keys)| name.into_string().ok().zip(keys.into_string().ok()));
    variables
        .filter(move |(name, _)| name.strip_prefix("CROSSREC_ACCESS_KEY_").is_some_and(is_unclaimed))
        .flat_map(|(_, keys)| Vec::from_iter(keys.split(',').map(str::to_owned)))
}

impl AppConfigs {
    pub fn read(common: &ServingOptions, args: &ServerArgs, host: IpAddr) -> Result<Self> {
        let is_exposed = !host.is_loopback() && !args.open_queries;
        let is_single = matches!(&common.config[..], [file] if !file.is_dir());
        require!(
            is_single || args.access_key.iter().all(|key| key.trim().is_empty()),
            "one access key would open every app; give each its own in CROSSREC_ACCESS_KEY_<NAME>, and leave out --access-key and CROSSREC_ACCESS_KEY"
        );
        let mut entries: Vec<AppConfig> = Vec::new();
        for path in &common.config {
            for file in if path.is_dir() { configs_in(path)? } else { vec![path.clone()] } {
                let config = Config::load(&file);
                let by_file = if file.ends_with(DEFAULT_FILE) {
                    file.parent().and_then(Path::file_name)
                } else {
                    file.file_stem()
                };
                let name = config.as_ref().map_or_else(
                    |_| {
                        name_in_broken(&file)
                            .unwrap_or_else(|| by_file.unwrap_or_default().to_string_lossy().into_owned())
                    },
                    |config| config.name(),
                );
                let entry = AppConfig { keys: keys_of(&name, args, is_exposed), name, file, config };
                require!(
                    !entry.keys.has_key_twice(),
                    "a query key of {} is also its access key; choose another",
                    quoted(&entry.name)
                );
                if let Some((other, what)) =
                    entries.iter().find_map(|other| Some((other, other.clash_with(&entry, common)?)))
                {
                    refuse!("{} and {} would share {what}", other.file.display(), entry.file.display());
                }
                entries.push(entry);
            }
        }
        // The name of a config that is broken is a guess, so a working app's name comes first.
        entries.sort_by_key(|entry| entry.config.is_err());
        let unclaimed = Vec::from_iter(unclaimed_keys(&entries));
        if let Some(broken) = entries.last_mut().filter(|entry| entry.config.is_err()) {
            broken.keys.accept_too(&unclaimed);
        }
        Ok(Self { entries, is_single })
    }
}

impl AppConfig {
    fn clash_with(&self, other: &Self, common: &ServingOptions) -> Option<String> {
        let own = self.config.as_ref().ok()?;
        let theirs = other.config.as_ref().ok()?;
        let places = |config: &Config| {
            let log = common.log_folders(config)[0].to_string_lossy().into_owned();
            [config.events_location.clone(), config.model_location.clone(), config.impressions_location.clone(), log]
        };
        let shared =
            places(own).into_iter().find(|a| places(theirs).iter().any(|b| lies_within(a, b) || lies_within(b, a)));
        let index = |config: &Config| config.search.as_ref().map(|search| (search.url.clone(), search.alias.clone()));
        if variable_suffix(&self.name) == variable_suffix(&other.name) {
            Some(format!(
                "the name {}. Names that differ only in case or punctuation count as one, so give one app another engineId",
                variable_suffix(&self.name)
            ))
        } else if let Some(place) = shared {
            Some(format!("{place}; give each its own storage"))
        } else if let Some((_, alias)) = index(own).filter(|own| Some(own) == index(theirs).as_ref()) {
            Some(format!("the search index {}; give each its own indexName", quoted(&alias)))
        } else {
            let shares_key = self.keys.share_access_with(&other.keys) || other.keys.share_access_with(&self.keys);
            shares_key.then(|| "an access key, which must pick one app; give each its own".into())
        }
    }
}
