//! Lets `gs://` work on fake-gcs-server, which takes uploads only through the JSON API. `object_store` uses the XML API.

use super::setting;
use object_store::client::{HttpRequest, HttpResponse};

pub const VARIABLE: &str = "STORAGE_EMULATOR_HOST";

/// Google's own clients take this variable with or without a scheme.
pub fn host() -> Option<String> {
    let host = setting(VARIABLE)?.trim_end_matches('/').to_owned();
    Some(if host.contains("://") { host } else { format!("http://{host}") })
}

/// Turns an upload into the JSON API's.
pub fn translate(request: &mut HttpRequest) -> Option<()> {
    let uri = request.uri();
    let headers = request.headers();
    if request.method() != "PUT" {
        return None;
    }
    let (bucket, name) = uri.path().strip_prefix('/')?.split_once('/')?;
    let generation = headers.get("x-goog-if-generation-match").and_then(|generation| generation.to_str().ok());
    let condition = generation.map(|generation| format!("&ifGenerationMatch={generation}")).unwrap_or_default();
    let scheme = uri.scheme()?;
    let host = uri.authority()?;
    let upload = format!("{scheme}://{host}/upload/storage/v1/b/{bucket}/o?uploadType=media&name={name}{condition}");
    *request.uri_mut() = upload.parse().ok()?;
    *request.method_mut() = "POST".parse().ok()?;
    Some(())
}

/// Gives a reply what Google's would have. `is_about_bucket` says that the request was an upload or a listing.
pub fn complete(response: &mut HttpResponse, is_about_bucket: bool) -> Option<()> {
    if response.status().is_success() {
        response.headers_mut().entry("etag").or_insert("\"0\"".parse().ok()?);
    } else if is_about_bucket && [404, 500].contains(&response.status().as_u16()) {
        *response.status_mut() = 404.try_into().ok()?;
        *response.body_mut() = String::from("<Error><Code>NoSuchBucket</Code></Error>").into();
    }
    Some(())
}
