//! Access keys.

use super::{Context, Failure, parameters};
use axum::extract::FromRequestParts;
use axum::http::StatusCode;
use axum::http::header::AUTHORIZATION;
use axum::http::request::Parts;
use base64::Engine;
use std::sync::Arc;
use subtle::{Choice, ConstantTimeEq};

/// Hashes are compared, in constant time, so that not even a key's length shows.
pub struct Keys(Vec<blake3::Hash>);

impl Keys {
    pub fn new(keys: &[String]) -> Self {
        Self(
            keys.iter()
                .map(|key| key.trim())
                .filter(|key| !key.is_empty())
                .map(|key| blake3::hash(key.as_bytes()))
                .collect(),
        )
    }

    pub fn are_required(&self) -> bool {
        !self.0.is_empty()
    }

    fn allow(&self, key: &str) -> bool {
        let given = blake3::hash(key.as_bytes());
        self.0.iter().fold(Choice::from(0), |found, known| found | known.as_bytes().ct_eq(given.as_bytes())).into()
    }
}

/// As an argument of a handler, it makes the route need a key.
pub struct Authorised;

fn basic_user(request: &Parts) -> Option<String> {
    let (scheme, encoded) = request.headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    let decoded = String::from_utf8_lossy(&base64::prelude::BASE64_STANDARD.decode(encoded.trim()).unwrap_or_default())
        .into_owned();
    scheme.eq_ignore_ascii_case("basic").then(|| decoded.split(':').next().unwrap_or_default().to_owned())
}

impl FromRequestParts<Arc<Context>> for Authorised {
    type Rejection = Failure;

    async fn from_request_parts(request: &mut Parts, context: &Arc<Context>) -> Result<Self, Failure> {
        let mut given = parameters(&request.uri);
        let refusal = match given.remove("accessKey").or_else(|| basic_user(request)) {
            None if context.keys.are_required() => "Missing accessKey.",
            Some(key) if context.keys.are_required() && !context.keys.allow(&key) => "Invalid accessKey.",
            // Taking a channel's events would mix them into the main ones unnoticed.
            _ if given.contains_key("channel") => "Invalid channel: there are no channels; run one server for each.",
            _ => return Ok(Self),
        };
        Err(Failure(StatusCode::UNAUTHORIZED, refusal.into()))
    }
}
