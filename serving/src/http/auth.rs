//! Which requests need a key, and where they may carry it.

use super::{Context, Failure, parameters};
use crate::setup::keys::Rights;
use axum::extract::FromRequestParts;
use axum::http::header::AUTHORIZATION;
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode, Uri};
use base64::Engine;
use std::sync::Arc;

/// As an argument of a handler, it makes the route need an access key, if the app has one.
pub struct Authorised;

/// As an argument of a handler, it makes the route need a query key or an access key, beyond loopback
/// or if the app has query keys.
pub struct MayQuery;

/// As an argument of a handler, it makes the route need a query key or an access key beyond loopback.
pub struct MaySeeStatus;

fn credentials<'a>(headers: &'a HeaderMap, wanted: &str) -> Option<&'a str> {
    let (scheme, rest) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case(wanted).then(|| rest.trim())
}

/// The name and the password of Basic authentication.
pub fn basic(headers: &HeaderMap) -> Option<(String, String)> {
    let decoded = base64::prelude::BASE64_STANDARD.decode(credentials(headers, "basic")?).unwrap_or_default();
    let decoded = String::from_utf8_lossy(&decoded);
    let (name, password) = decoded.split_once(':').unwrap_or((&decoded, ""));
    Some((name.to_owned(), password.to_owned()))
}

/// A key or a token.
pub fn secret_of(uri: &Uri, headers: &HeaderMap) -> Option<String> {
    let in_header =
        || basic(headers).map(|(name, _)| name).or_else(|| credentials(headers, "bearer").map(str::to_owned));
    parameters(uri).remove("accessKey").or_else(in_header)
}

pub fn refusal(secret: Option<&str>) -> Failure {
    Failure::new(
        StatusCode::UNAUTHORIZED,
        if secret.is_some() { "Invalid accessKey." } else { "Missing accessKey." }.into(),
    )
}

impl FromRequestParts<Arc<Context>> for Authorised {
    type Rejection = Failure;

    async fn from_request_parts(request: &mut Parts, context: &Arc<Context>) -> Result<Self, Failure> {
        let secret = secret_of(&request.uri, &request.headers);
        match secret.as_ref().and_then(|secret| context.keys.rights_of(secret)) {
            Some(Rights::Queries) => Err(Failure::needs_access_key()),
            None if context.keys.are_required() => Err(refusal(secret.as_deref())),
            // Taking a channel's events would mix them into the main ones unnoticed.
            _ if parameters(&request.uri).contains_key("channel") => {
                let message = "Invalid channel: there are no channels; serve one app for each.";
                Err(Failure::new(StatusCode::UNAUTHORIZED, message.into()))
            }
            _ => Ok(Self),
        }
    }
}

impl FromRequestParts<Arc<Context>> for MayQuery {
    type Rejection = Failure;

    async fn from_request_parts(request: &mut Parts, context: &Arc<Context>) -> Result<Self, Failure> {
        if !context.keys.guard_queries() {
            return Ok(Self);
        }
        let secret = secret_of(&request.uri, &request.headers);
        secret
            .as_ref()
            .and_then(|secret| context.keys.rights_of(secret))
            .map(|_| Self)
            .ok_or_else(|| refusal(secret.as_deref()))
    }
}

impl FromRequestParts<Arc<Context>> for MaySeeStatus {
    type Rejection = Failure;

    async fn from_request_parts(request: &mut Parts, context: &Arc<Context>) -> Result<Self, Failure> {
        let secret = secret_of(&request.uri, &request.headers);
        if context.keys.open_status(secret.as_deref()) { Ok(Self) } else { Err(refusal(secret.as_deref())) }
    }
}
