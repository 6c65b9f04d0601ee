//! S3 clients from the usual `AWS_*` variables, and from the profiles in `~/.aws`.

use super::aws_profile::Profile;
use super::errors::{NO_CREDENTIALS, keep_secret};
use super::requests::Connector;
use super::{is_plain_http, is_switched_on, known_settings, require_only, retries, setting};
use anyhow::Result;
use crossrec_base::{bad_input, refuse, require};
use object_store::ClientConfigKey;
use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey as Key};

/// Each source of credentials, with all the variables that it needs. `object_store` takes the first that is whole.
const CREDENTIAL_SOURCES: [&[&str]; 4] = [
    &["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"],
    &["AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_ROLE_ARN"],
    &["AWS_CONTAINER_CREDENTIALS_RELATIVE_URI"],
    &["AWS_CONTAINER_CREDENTIALS_FULL_URI", "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"],
];

const ENDPOINTS: [&str; 3] = ["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"];

/// Whether the variables alone say where credentials come from. A source that lacks a variable is an error.
fn has_credentials_in_variables() -> Result<bool> {
    let is_set = |name: &str| setting(name).is_some();
    let mut incomplete = None;
    for names in CREDENTIAL_SOURCES {
        match (names.iter().find(|name| is_set(name)), names.iter().find(|name| !is_set(name))) {
            (_, None) => return Ok(true),
            // Half a pair of keys stops `object_store` from looking further.
            (Some(given), Some(missing)) if names == CREDENTIAL_SOURCES[0] => {
                refuse!("{given} is set, but {missing} is missing; set both")
            }
            (Some(given), Some(missing)) => incomplete = incomplete.or(Some((given, missing))),
            (None, _) => {}
        }
    }
    if let Some((given, missing)) = incomplete
        && !is_switched_on("AWS_SKIP_SIGNATURE")
    {
        // A role alone may be meant for other programs on an instance.
        let is_for_others = *given == "AWS_ROLE_ARN" && is_switched_on("CROSSREC_AWS_INSTANCE_ROLE");
        require!(is_for_others, "{given} is set, but {missing} is missing; set both");
    }
    Ok(["CROSSREC_AWS_INSTANCE_ROLE", "AWS_SKIP_SIGNATURE"].into_iter().any(is_switched_on))
}

/// Each setting comes with the name that a message gives it. A later one overrides an earlier one.
fn settings() -> Result<Vec<(Key, String, String)>> {
    let mut variables = known_settings::<Key>("AWS_");
    let has_credentials = has_credentials_in_variables()?;
    let names_profile = Profile::chosen().is_some() && setting("AWS_ACCESS_KEY_ID").is_none();
    let mut settings = Vec::new();
    if names_profile || !has_credentials {
        let Some(profile) = Profile::read()? else { refuse!("{NO_CREDENTIALS}") };
        settings = profile.credentials_and_endpoint(ENDPOINTS.into_iter().any(|name| setting(name).is_some()))?;
        // A token in the environment belongs to other keys than the profile's.
        variables.retain(|(key, _, _)| *key != Key::Token);
        super::errors::note_profile(&profile.name);
    }
    if !variables.iter().any(|(key, _, _)| matches!(key, Key::Region | Key::DefaultRegion)) {
        // Where the variables hold the keys, a damaged profile must not stop anything.
        settings.extend(Profile::read().ok().flatten().and_then(|profile| profile.region()));
    }
    let endpoint = ENDPOINTS.into_iter().find_map(setting).map(|url| (Key::Endpoint, "AWS_ENDPOINT_URL".into(), url));
    variables.retain(|(_, name, _)| !ENDPOINTS.contains(&name.as_str()));
    Ok(settings.into_iter().chain(variables).chain(endpoint).collect())
}

pub fn connect(bucket: &str) -> Result<AmazonS3> {
    let mut builder = AmazonS3Builder::new();
    for (key, name, value) in settings()? {
        match key {
            Key::Region | Key::DefaultRegion => {
                require_only(|c| c.is_ascii_alphanumeric() || "-_.".contains(c), &name, &value)?
            }
            Key::AccessKeyId | Key::Token => require_only(|c| c.is_ascii_graphic(), &name, &value)?,
            Key::Endpoint => {
                let is_plain = is_plain_http(&value, &name, "http://localhost:9000")?;
                builder = builder.with_config(Key::Client(ClientConfigKey::AllowHttp), is_plain.to_string());
            }
            Key::Client(ClientConfigKey::ProxyCaCertificate) => {}
            _ => require_only(|c| !c.is_control(), &name, &value)?,
        }
        if matches!(key, Key::SecretAccessKey | Key::Token) {
            keep_secret(&value);
        }
        builder = builder.with_config(key, value);
    }
    let builder = builder.with_bucket_name(bucket).with_retry(retries()).with_http_connector(Connector::default());
    builder.build().map_err(|error| bad_input!("the AWS_* settings are not usable: {error}"))
}
