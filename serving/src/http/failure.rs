//! The answer to a request that has failed. Its cause may name the storage, and then only the access key shows it.

use super::workers::Overloaded;
use crate::models::ModelProblem;
use crate::search::Unavailable;
use axum::Json;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use crossrec_base::effort;
use crossrec_base::error::{describe, is_bad_input};
use crossrec_store::is_unreachable;
use serde_json::json;

const SERVER_FAILS: &str =
    "the server cannot do this just now; its log says why, and so does a request with the access key";
const MODEL_FAILS: &str =
    "the current model cannot be loaded; the server's log says why, and so does a request with the access key";

/// A status with `{"message": ...}`.
pub struct Failure {
    status: StatusCode,
    /// What anyone may read.
    message: String,
    /// This lets a program tell apart failures that share a status.
    code: Option<&'static str>,
    hidden_cause: Option<HiddenCause>,
}

/// Goes with a response to the place that knows the request's key.
#[derive(Clone)]
pub struct HiddenCause(pub String);

impl Failure {
    pub fn new(status: StatusCode, message: String) -> Self {
        Self { status, message, code: None, hidden_cause: None }
    }

    pub fn needs_access_key() -> Self {
        let message = "Invalid accessKey: this is a query key, which opens only queries.";
        Self { code: Some("queryKeyOnly"), ..Self::new(StatusCode::UNAUTHORIZED, message.into()) }
    }

    pub fn not_found() -> Self {
        Self::new(StatusCode::NOT_FOUND, "Not Found".into())
    }

    pub fn unavailable(message: impl Into<String>) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, message.into())
    }

    /// Unavailable for a cause that may name the storage.
    pub fn of_storage(cause: String) -> Self {
        Self { hidden_cause: Some(HiddenCause(cause)), ..Self::unavailable(SERVER_FAILS) }
    }

    pub fn of_model(problem: &ModelProblem) -> Self {
        if problem.is_of_search_server {
            Self::unavailable(&problem.cause)
        } else {
            Self { message: MODEL_FAILS.into(), ..Self::of_storage(problem.cause.clone()) }
        }
    }

    pub fn public_message(&self) -> &str {
        &self.message
    }

    pub fn cause(&self) -> &str {
        self.hidden_cause.as_ref().map_or(&self.message, |cause| &cause.0)
    }
}

/// Whatever is not the client's fault is a disk, a store or a search server that may come back.
impl From<anyhow::Error> for Failure {
    fn from(error: anyhow::Error) -> Self {
        if is_bad_input(&error) && !is_unreachable(&error) {
            Self::new(StatusCode::BAD_REQUEST, describe(&error))
        } else if error.is::<Unavailable>() || error.is::<Overloaded>() || effort::is_exhausted(&error) {
            Self::unavailable(describe(&error))
        } else {
            Self::of_storage(describe(&error))
        }
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let mut body = json!({"message": self.message});
        if let Some(code) = self.code {
            body["code"] = code.into();
        }
        let mut response = (self.status, Json(body)).into_response();
        if let Some(cause) = self.hidden_cause {
            response.extensions_mut().insert(cause);
        }
        response
    }
}
