//! S3 clients from the usual `AWS_*` settings, and their errors in plain words.

use super::s3_requests::Connector;
use crate::error::{BadInput, describe};
use crate::{bad_input, require};
use anyhow::Result;
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey};
use object_store::{BackoffConfig, ClientConfigKey, ObjectStore, RetryConfig};
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

/// Any of these says where credentials come from. Without one, `object_store` would wait on the cloud's metadata
/// address, which off the cloud ends in a slow and puzzling error.
const CREDENTIAL_SOURCES: [&str; 6] = [
    "AWS_ACCESS_KEY_ID",
    "AWS_WEB_IDENTITY_TOKEN_FILE",
    "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",
    "AWS_CONTAINER_CREDENTIALS_FULL_URI",
    "CROSSREC_AWS_INSTANCE_ROLE",
    "AWS_SKIP_SIGNATURE",
];

fn setting(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !["", "false", "0"].contains(&value.as_str()))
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
    require!(
        CREDENTIAL_SOURCES.iter().any(|name| setting(name).is_some()),
        "no S3 credentials; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or CROSSREC_AWS_INSTANCE_ROLE=true on EC2"
    );
    require!(
        setting("AWS_ACCESS_KEY_ID").is_none() || setting("AWS_SECRET_ACCESS_KEY").is_some(),
        "AWS_ACCESS_KEY_ID is set, but AWS_SECRET_ACCESS_KEY is missing; set both"
    );
    let backoff =
        BackoffConfig { init_backoff: Duration::from_millis(250), max_backoff: Duration::from_secs(4), base: 3.0 };
    let retry = RetryConfig { backoff, max_retries: 30, retry_timeout: Duration::from_secs(20) };
    let mut builder =
        AmazonS3Builder::from_env().with_bucket_name(bucket).with_retry(retry).with_http_connector(Connector);
    if let Some(endpoint) = ["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"].into_iter().find_map(setting) {
        let url = url::Url::parse(&endpoint).ok().filter(|url| ["http", "https"].contains(&url.scheme()));
        require!(
            url.is_some_and(|url| url.username().is_empty()),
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
