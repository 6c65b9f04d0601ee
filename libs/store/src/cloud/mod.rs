//! Clients for the buckets of Amazon S3, Google Cloud Storage and Azure Blob Storage, from each cloud's usual variables.
//!
//! Without credentials, `object_store` would ask the machine's metadata address for some. Nobody should send requests
//! there by accident, so each cloud's module first checks that credentials are whole, or that the user has opted in.

mod aws_profile;
mod azure;
mod errors;
mod google;
mod google_emulator;
mod requests;
mod s3;
mod signing;

pub use errors::{CloudRefusal, explain, is_denied};
pub use requests::stand_in;
pub use signing::AwsSigner;

use anyhow::Result;
use crossrec_base::require;
use object_store::{BackoffConfig, ObjectStore, RetryConfig};
use std::collections::BTreeMap;
use std::str::FromStr;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Cloud {
    S3,
    Google,
    Azure,
}

impl Cloud {
    pub fn of_scheme(scheme: &str) -> Option<Self> {
        match scheme {
            "s3" | "s3a" => Some(Self::S3),
            "gs" => Some(Self::Google),
            "az" => Some(Self::Azure),
            _ => None,
        }
    }

    pub fn scheme(self) -> &'static str {
        ["s3", "gs", "az"][self as usize]
    }

    /// Says how a URL should look, and where keys belong instead.
    pub fn url_hint(self) -> &'static str {
        match self {
            Self::S3 => {
                "an S3 URL must look like s3://bucket/prefix; keys belong in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
            }
            Self::Google => {
                "a Google Cloud URL must look like gs://bucket/prefix; name the key's file in GOOGLE_APPLICATION_CREDENTIALS"
            }
            Self::Azure => {
                "an Azure URL must look like az://container/prefix; the account belongs in AZURE_STORAGE_ACCOUNT_NAME and AZURE_STORAGE_ACCOUNT_KEY"
            }
        }
    }

    /// Whether a large file can go up in parts.
    pub fn takes_parts(self) -> bool {
        self != Self::Google || google_emulator::host().is_none()
    }

    /// Each bucket has one client, so that its connections are shared.
    pub fn bucket(self, name: &str) -> Result<Arc<dyn ObjectStore>> {
        type Clients = BTreeMap<(Cloud, String), Arc<dyn ObjectStore>>;
        static CLIENTS: Mutex<Clients> = Mutex::new(BTreeMap::new());
        let mut clients = CLIENTS.lock().unwrap_or_else(PoisonError::into_inner);
        let key = (self, name.to_owned());
        if !clients.contains_key(&key) {
            let client: Arc<dyn ObjectStore> = match self {
                Self::S3 => Arc::new(s3::connect(name)?),
                Self::Google => Arc::new(google::connect(name)?),
                Self::Azure => Arc::new(azure::connect(name)?),
            };
            clients.insert(key.clone(), client);
        }
        Ok(clients[&key].clone())
    }
}

/// A secret that was made with `echo` ends in a newline, which is no part of it.
fn setting(name: &str) -> Option<String> {
    std::env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
}

fn is_switched_on(name: &str) -> bool {
    setting(name).is_some_and(|value| !["false", "0", "no", "n", "off"].contains(&value.to_lowercase().as_str()))
}

/// The variables with this prefix that `object_store` knows, each with its name and its value.
fn known_settings<Key: FromStr>(prefix: &str) -> Vec<(Key, String, String)> {
    let names = std::env::vars_os().filter_map(|(name, _)| name.into_string().ok());
    let known = |name: String| Some((name.to_lowercase().parse().ok()?, name.clone(), setting(&name)?));
    names.filter(|name| name.starts_with(prefix)).filter_map(known).collect()
}

/// `object_store` would panic on a value that cannot be sent in a request.
fn require_only(is_allowed: fn(char) -> bool, name: &str, value: &str) -> Result<()> {
    require!(
        value.chars().all(is_allowed),
        "{name} holds a space, a line break or another stray character; set it again"
    );
    Ok(())
}

/// Checks an endpoint, and returns whether it does without TLS. `name` is its variable.
fn is_plain_http(endpoint: &str, name: &str, example: &str) -> Result<bool> {
    let url = url::Url::parse(endpoint).ok().filter(|url| ["http", "https"].contains(&url.scheme()));
    require!(
        url.is_some_and(|url| url.username().is_empty() && url.query().is_none())
            && endpoint.chars().all(|c| c.is_ascii_graphic())
            && !endpoint.contains(['"', '<', '>', '`', '\\', '#']),
        "{name} must look like {example}"
    );
    Ok(endpoint.starts_with("http:"))
}

fn retries() -> RetryConfig {
    let backoff =
        BackoffConfig { init_backoff: Duration::from_millis(250), max_backoff: Duration::from_secs(4), base: 3.0 };
    RetryConfig { backoff, max_retries: 30, retry_timeout: Duration::from_secs(20) }
}
