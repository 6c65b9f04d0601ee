//! Requests to Elasticsearch or OpenSearch, and what is known of our indexes there.

use super::documents::WeightField;
use anyhow::{Context, Result};
use bytes::Bytes;
use crossrec_base::{bad_input, refuse, require};
use crossrec_schemas::config::{Config, SearchServer};
use crossrec_store::AwsSigner;
use elasticsearch::Elasticsearch;
use elasticsearch::auth::Credentials;
use elasticsearch::cert::{Certificate, CertificateValidation};
use elasticsearch::http::Method;
use elasticsearch::http::headers::{HeaderMap, HeaderName};
use elasticsearch::http::transport::{SingleNodeConnectionPool, TransportBuilder};
use parking_lot::Mutex;
use serde_json::Value;
use std::sync::Arc;
use std::time::Duration;

/// For requests that do real work on the server, such as a bulk request or a refresh.
pub const PATIENT: Duration = Duration::from_secs(120);

/// The server cannot be reached, or cannot answer just now.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Unavailable(pub String);

#[derive(Clone)]
pub struct Client {
    server: Elasticsearch,
    pub settings: SearchServer,
    signer: Option<AwsSigner>,
    /// An index of ours that an attempt to publish could not remove.
    pub leftover: Arc<Mutex<Option<String>>>,
}

/// A short name for why the server takes no writes, for a metric's label.
pub fn cause_of(error: &anyhow::Error) -> &'static str {
    let text = crossrec_base::error::describe(error);
    let signs = [
        ("flood-stage", "disk full"),
        ("cluster_block", "index blocked"),
        ("(401)", "credentials refused"),
        ("(403)", "right missing"),
        ("(429)", "too busy"),
        ("refused the item", "item refused"),
    ];
    let otherwise = if error.is::<Unavailable>() { "unreachable" } else { "other" };
    signs.into_iter().find(|(sign, _)| text.contains(sign)).map_or(otherwise, |(_, cause)| cause)
}

/// The index privilege that a request needs, by Elasticsearch's name for it.
fn right_for(method: Method, path: &str) -> &'static str {
    let signs = [
        ("_bulk", "write"),
        ("_refresh", "maintenance"),
        ("_aliases", "manage"),
        ("_search", "read"),
        ("_count", "read"),
    ];
    signs.into_iter().find(|(sign, _)| path.contains(sign)).map(|(_, right)| right).unwrap_or(match method {
        Method::Put => "create_index",
        Method::Delete => "delete_index",
        _ => "view_index_metadata",
    })
}

pub struct ServerReply {
    pub status: u16,
    pub body: Value,
}

impl ServerReply {
    pub fn is_ok(&self) -> bool {
        (200..300).contains(&self.status)
    }

    /// The server's own words for what went wrong.
    pub fn reason(&self) -> String {
        reason_of(&self.body["error"])
    }
}

pub fn reason_of(error: &Value) -> String {
    let cause = error["root_cause"].get(0).unwrap_or(error);
    let words =
        [&cause["type"], &cause["reason"], &error["caused_by"]["reason"], error].into_iter().filter_map(Value::as_str);
    words.collect::<Vec<_>>().join(": ").chars().take(400).collect()
}

/// One of our indexes, or someone else's that holds our alias.
#[derive(Debug, Clone, PartialEq)]
pub struct IndexInfo {
    pub name: String,
    /// `None` if it is not ours.
    pub model: Option<String>,
    pub has_alias: bool,
    pub features: WeightField,
    pub is_readable: bool,
    /// The config asks for a readable index, and this is none.
    pub lacks_readable_fields: bool,
}

fn setting(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

fn credentials() -> Result<Option<Credentials>> {
    if let Some(key) = setting("ES_API_KEY") {
        let key = key.trim();
        require!(key.bytes().all(|byte| byte.is_ascii_graphic()), "ES_API_KEY must be the encoded key, or id:key");
        return Ok(Some(key.split_once(':').map_or_else(
            || Credentials::EncodedApiKey(key.into()),
            |(id, key)| Credentials::ApiKey(id.into(), key.into()),
        )));
    }
    match (setting("ES_USERNAME"), setting("ES_PASSWORD")) {
        (Some(user), Some(password)) => Ok(Some(Credentials::Basic(user, password))),
        (None, None) => Ok(None),
        _ => refuse!("set both ES_USERNAME and ES_PASSWORD, or neither"),
    }
}

impl Client {
    /// `None` where the embedded index answers, and for item ranking, which searches nothing.
    pub fn of(config: &Config) -> Result<Option<Self>> {
        let Some(settings) = config.search.clone() else {
            return Ok(None);
        };
        if config.params.ranks_given_lists_only() {
            return Ok(None);
        }
        let mut transport = TransportBuilder::new(SingleNodeConnectionPool::new(settings.url.clone()));
        if ["localhost", "127.0.0.1", "[::1]"].contains(&settings.url.host_str().unwrap_or_default()) {
            transport = transport.disable_proxy();
        }
        if let Some(credentials) = credentials()? {
            require!(
                settings.aws_region.is_none(),
                "search.awsRegion signs the requests, so they cannot carry ES_API_KEY or ES_USERNAME too; unset those"
            );
            transport = transport.auth(credentials);
        }
        if let Some(path) = setting("ES_CA_CERT").map(Into::into).or(settings.ca_cert.clone()) {
            let pem = std::fs::read(&path)
                .map_err(|error| bad_input!("cannot read the certificate {}: {error}", path.display()))?;
            let certificate = Certificate::from_pem(&pem)
                .map_err(|error| bad_input!("{} is not a PEM certificate: {error}", path.display()))?;
            transport = transport.cert_validation(CertificateValidation::Full(certificate));
        }
        Ok(Some(Self {
            server: Elasticsearch::new(transport.build().context("cannot set up the search client")?),
            signer: settings.aws_region.as_deref().map(AwsSigner::new).transpose()?,
            leftover: Arc::default(),
            settings,
        }))
    }

    fn unavailable(&self, cause: impl std::fmt::Display) -> anyhow::Error {
        Unavailable(format!("the search server at {} {cause}", self.settings.url)).into()
    }

    async fn signature(&self, method: Method, path: &str, body: Bytes) -> Result<HeaderMap> {
        let Some(signer) = &self.signer else { return Ok(HeaderMap::new()) };
        let url = format!("{}/{path}", self.settings.url.as_str().trim_end_matches('/')).parse()?;
        let signed = signer.headers(&format!("{method:?}").to_uppercase(), &url, body).await?;
        signed.into_iter().map(|(name, value)| Ok((name.parse::<HeaderName>()?, value.parse()?))).collect()
    }

    /// Any status but a refusal of our credentials comes back as a reply.
    pub async fn send(
        &self,
        method: Method,
        path: &str,
        body: Option<Bytes>,
        timeout: Duration,
    ) -> Result<ServerReply> {
        let headers = self.signature(method, path, body.clone().unwrap_or_default()).await?;
        let exchange = async {
            let response = self.server.send(method, path, headers, None::<&()>, body, Some(timeout)).await?;
            Ok::<_, elasticsearch::Error>((response.status_code().as_u16(), response.bytes().await?))
        };
        let (status, bytes) = exchange.await.map_err(|error| {
            match (error.is_timeout(), anyhow::Error::from(error).root_cause().to_string()) {
                (true, _) => self.unavailable(format_args!("did not answer within {timeout:?}")),
                (_, cause) if cause.contains("certificate") => {
                    self.unavailable(format_args!("is not trusted ({cause}); name its CA in search.caCert"))
                }
                (_, cause) => self.unavailable(format_args!("cannot be reached: {cause}")),
            }
        })?;
        // Amazon's service says that it is busy with a 403 in plain text.
        let is_throttled = status == 403 && String::from_utf8_lossy(&bytes).contains("Request throttled");
        let status = if is_throttled { 429 } else { status };
        let reply = ServerReply { status, body: serde_json::from_slice(&bytes).unwrap_or_default() };
        match status {
            // Amazon's reply to a wrong signature quotes the request, with its session token.
            401 | 403 if self.signer.is_some() && reply.body["error"].is_null() => refuse!(
                "the search server at {} refused the signature ({status}); check search.awsRegion, the AWS credentials in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, and the domain's access policy",
                self.settings.url
            ),
            401 => {
                Err(self.unavailable("refused the credentials (401); check ES_API_KEY, or ES_USERNAME and ES_PASSWORD"))
            }
            403 if reply.reason().contains("cluster_block") => Ok(reply),
            // Unlike an outage this lasts, so it is not tried again at once.
            403 => anyhow::bail!(
                "the search server at {} refused the request (403), which needs the index privilege \"{}\" on {}*: {}",
                self.settings.url,
                right_for(method, path),
                self.settings.alias,
                reply.reason()
            ),
            _ => Ok(reply),
        }
    }

    /// An error for a reply that is not a success.
    pub fn refusal(&self, doing: &str, reply: &ServerReply) -> anyhow::Error {
        match reply.status {
            429 | 502..=504 if !reply.reason().contains("cluster_block") => self.unavailable(format_args!(
                "is too busy or not ready to {doing} ({}) {}",
                reply.status,
                reply.reason()
            )),
            status => anyhow::anyhow!(
                "the search server at {} would not {doing} ({status}) {}",
                self.settings.url,
                reply.reason()
            ),
        }
    }

    /// Sends JSON, and insists on success.
    pub async fn call(
        &self,
        doing: &str,
        method: Method,
        path: &str,
        body: Option<&Value>,
        timeout: Duration,
    ) -> Result<Value> {
        let reply = self.send(method, path, body.map(|body| body.to_string().into()), timeout).await?;
        if reply.is_ok() && reply.body.is_object() { Ok(reply.body) } else { Err(self.refusal(doing, &reply)) }
    }

    pub fn index_prefix(&self) -> String {
        format!("{}-crossrec-", self.settings.alias)
    }

    /// An index is ours by its name and by a mark in its mappings, so that nobody else's is ever removed.
    pub async fn indexes(&self) -> Result<Vec<IndexInfo>> {
        let alias = &self.settings.alias;
        let prefix = self.index_prefix();
        let path = format!("{alias},{prefix}*?ignore_unavailable=true");
        let mut found = self.call("list indexes", Method::Get, &path, None, self.settings.timeout).await;
        // An index that is removed during the listing fails it.
        if found.as_ref().is_err_and(|error| !error.is::<Unavailable>()) {
            found = self.call("list indexes", Method::Get, &path, None, self.settings.timeout).await;
        }
        let found = found?;
        require!(
            found.get(alias).is_none(),
            "the search server has an index named {alias:?}, and an alias cannot share its name; remove that index, or set another indexName"
        );
        let info = |(name, index): (&String, &Value)| {
            let mark = &index["mappings"]["_meta"]["crossrec"];
            IndexInfo {
                name: name.clone(),
                model: if name.starts_with(&prefix) && mark["alias"] == **alias {
                    mark["model"].as_str().map(str::to_owned)
                } else {
                    None
                },
                has_alias: index["aliases"].get(alias).is_some(),
                is_readable: mark["readable"] == true,
                lacks_readable_fields: self.settings.is_readable && mark["readable"] != true,
                features: WeightField::of_mappings(&index["mappings"]),
            }
        };
        Ok(found
            .as_object()
            .into_iter()
            .flatten()
            .map(info)
            .filter(|index| index.model.is_some() || index.has_alias)
            .collect())
    }
}
