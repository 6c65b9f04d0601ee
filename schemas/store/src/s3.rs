//! S3 clients from the usual `AWS_*` settings, and their errors in plain words.

use super::s3_requests::Connector;
use anyhow::Result;
use crossrec_base::error::{BadInput, describe};
use crossrec_base::{bad_input, refuse, require};
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey};
use object_store::{BackoffConfig, ClientConfigKey, ObjectStore, RetryConfig};
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

/// Each source of credentials, with all the variables that it needs. `object_store` takes the first that is whole.
const CREDENTIAL_SOURCES: [&[&str]; 4] = [
    &["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"],
    &["AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_ROLE_ARN"],
    &["AWS_CONTAINER_CREDENTIALS_RELATIVE_URI"],
    &["AWS_CONTAINER_CREDENTIALS_FULL_URI", "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"],
];

/// A secret that was made with `echo` ends in a newline, which is no part of it.
fn setting(name: &str) -> Option<String> {
    std::env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
}

fn is_switched_on(name: &str) -> bool {
    setting(name).is_some_and(|value| !["false", "0", "no", "n", "off"].contains(&value.to_lowercase().as_str()))
}

/// Without a whole source, `object_store` would ask the instance's metadata address, which nobody has chosen.
fn require_credentials() -> Result<()> {
    let is_set = |name: &str| setting(name).is_some();
    let mut incomplete = None;
    for names in CREDENTIAL_SOURCES {
        match (names.iter().find(|name| is_set(name)), names.iter().find(|name| !is_set(name))) {
            (_, None) => return Ok(()),
            // Half a pair of keys stops `object_store` from looking further.
            (Some(given), Some(missing)) if names == CREDENTIAL_SOURCES[0] => {
                refuse!("{given} is set, but {missing} is missing; set both")
            }
            (Some(given), Some(missing)) => incomplete = incomplete.or(Some((given, missing))),
            (None, _) => {}
        }
    }
    if let Some((given, missing)) = incomplete.filter(|_| !is_switched_on("AWS_SKIP_SIGNATURE")) {
        // A role alone may be meant for other programs on an instance.
        let is_for_others = *given == "AWS_ROLE_ARN" && is_switched_on("CROSSREC_AWS_INSTANCE_ROLE");
        require!(is_for_others, "{given} is set, but {missing} is missing; set both");
    }
    require!(
        ["CROSSREC_AWS_INSTANCE_ROLE", "AWS_SKIP_SIGNATURE"].into_iter().any(is_switched_on),
        "no S3 credentials; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or CROSSREC_AWS_INSTANCE_ROLE=true on EC2"
    );
    Ok(())
}

/// The `AWS_*` variables that `object_store` knows. It would panic on a value that cannot be sent in a request.
fn builder_from_environment() -> Result<AmazonS3Builder> {
    let mut builder = AmazonS3Builder::new();
    let names = std::env::vars_os().filter_map(|(name, _)| name.into_string().ok());
    for name in names.filter(|name| name.starts_with("AWS_")) {
        let (Ok(key), Some(value)) = (name.to_lowercase().parse::<AmazonS3ConfigKey>(), setting(&name)) else {
            continue;
        };
        let is_allowed: fn(char) -> bool = match key {
            AmazonS3ConfigKey::Region | AmazonS3ConfigKey::DefaultRegion => {
                |c| c.is_ascii_alphanumeric() || "-_.".contains(c)
            }
            AmazonS3ConfigKey::AccessKeyId | AmazonS3ConfigKey::Token => |c| c.is_ascii_graphic(),
            AmazonS3ConfigKey::Client(ClientConfigKey::ProxyCaCertificate) => |_| true,
            _ => |c| !c.is_control(),
        };
        require!(
            value.chars().all(is_allowed),
            "{name} holds a space, a line break or another stray character; set it again"
        );
        builder = builder.with_config(key, value);
    }
    Ok(builder)
}

/// One client per bucket, so that its connections are shared.
pub fn bucket(name: &str) -> Result<Arc<dyn ObjectStore>> {
    static CLIENTS: Mutex<BTreeMap<String, Arc<dyn ObjectStore>>> = Mutex::new(BTreeMap::new());
    let mut clients = CLIENTS.lock().unwrap_or_else(PoisonError::into_inner);
    if !clients.contains_key(name) {
        clients.insert(name.to_owned(), connect(name)?);
    }
    Ok(clients[name].clone())
}

fn connect(bucket: &str) -> Result<Arc<dyn ObjectStore>> {
    require_credentials()?;
    let backoff =
        BackoffConfig { init_backoff: Duration::from_millis(250), max_backoff: Duration::from_secs(4), base: 3.0 };
    let retry = RetryConfig { backoff, max_retries: 30, retry_timeout: Duration::from_secs(20) };
    let mut builder =
        builder_from_environment()?.with_bucket_name(bucket).with_retry(retry).with_http_connector(Connector);
    if let Some(endpoint) = ["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"].into_iter().find_map(setting) {
        let url = url::Url::parse(&endpoint).ok().filter(|url| ["http", "https"].contains(&url.scheme()));
        require!(
            url.is_some_and(|url| url.username().is_empty() && url.query().is_none())
                && endpoint.chars().all(|c| c.is_ascii_graphic()),
            "AWS_ENDPOINT_URL must look like http://localhost:9000"
        );
        let allow_http = AmazonS3ConfigKey::Client(ClientConfigKey::AllowHttp);
        builder = builder.with_config(allow_http, endpoint.starts_with("http:").to_string()).with_endpoint(endpoint);
    }
    Ok(Arc::new(builder.build().map_err(|error| bad_input!("the AWS_* settings are not usable: {error}"))?))
}

/// S3 would not serve us. A person can mend that, and it says nothing about any file's content.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Refusal(#[source] BadInput);

/// Words the errors that a setting causes. Of the server's own text only its code is kept, since it may echo a secret.
pub fn explain(error: object_store::Error) -> anyhow::Error {
    let is_missing = matches!(error, object_store::Error::NotFound { .. });
    let text = describe(&error.into());
    let causes = [
        ("NoSuchBucket", "the bucket does not exist; create it, or correct its name"),
        ("InvalidAccessKeyId", "S3 does not know this access key; check the credentials in AWS_ACCESS_KEY_ID"),
        (
            "SignatureDoesNotMatch",
            "S3 refused the signature; check the credentials in AWS_SECRET_ACCESS_KEY, and AWS_REGION",
        ),
        ("ExpiredToken", "the credentials have expired (ExpiredToken); renew AWS_SESSION_TOKEN"),
        ("InvalidToken", "S3 does not accept the token (InvalidToken); check AWS_SESSION_TOKEN"),
        ("AuthorizationHeaderMalformed", WRONG_REGION),
        ("InvalidRegion", WRONG_REGION),
        ("IllegalLocationConstraintException", WRONG_REGION),
        ("PermanentRedirect", WRONG_REGION),
        ("redirect without LOCATION", WRONG_REGION),
        ("RequestTimeTooSkewed", "S3 refused the request's time (RequestTimeTooSkewed); correct this machine's clock"),
        ("InvalidBucketName", "S3 does not accept the bucket's name; correct it, and check AWS_ENDPOINT_URL"),
        (
            "S3 API Requests must be made to API port",
            "AWS_ENDPOINT_URL names MinIO's console; give its API port, usually 9000",
        ),
        ("403 Forbidden", DENIED),
        ("401 Unauthorized", DENIED),
    ];
    if let Some((_, cause)) = causes.into_iter().find(|(sign, _)| text.contains(sign)) {
        return Refusal(BadInput(cause.into())).into();
    }
    let source = without_secrets(&text).into();
    match is_missing {
        true => object_store::Error::NotFound { path: String::new(), source }.into(),
        false => object_store::Error::Generic { store: "storage", source }.into(),
    }
}

/// Internal. Whether the keys lack the right to what was asked.
pub fn is_denied(error: &anyhow::Error) -> bool {
    error.chain().filter_map(|cause| cause.downcast_ref::<Refusal>()).any(|refusal| refusal.0.0 == DENIED)
}

const WRONG_REGION: &str = "the bucket is in another region; set AWS_REGION to the bucket's";
const DENIED: &str =
    "S3 denied access; check the credentials in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, and their rights";

fn without_secrets(text: &str) -> String {
    let code = text.split_once("<Code>").and_then(|(_, rest)| rest.split('<').next()).unwrap_or_default();
    // The server's reply follows its status, and a request for credentials has its token in the query.
    let status_end = text.find("status code: ").and_then(|at| Some(at + 13 + text[at + 13..].find(':')?));
    let ours = &text[..[status_end, text.find('<')].into_iter().flatten().min().unwrap_or(text.len())];
    let words =
        ours.split(' ').map(|word| word.split_once('?').filter(|_| word.contains("://")).map_or(word, |url| url.0));
    let mut shown = format!("{} {code}", words.collect::<Vec<_>>().join(" ")).trim_end().to_owned();
    for secret in ["AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"].into_iter().filter_map(setting) {
        shown = shown.replace(&secret, "(hidden)");
    }
    shown
}
