//! Stands between `object_store` and its HTTP client, for two faults that it cannot get past by itself, and to
//! hear the store's time.

use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService, ReqwestConnector,
};
use object_store::path::Path;

/// A stalled request uses up all the time that `object_store` allows for retries, so it is repeated here.
const ATTEMPTS_AT_A_STALL: usize = 3;
/// Ends the name under which a listing shows a file that cannot be fetched by its own.
pub const UNUSABLE_NAME: &str = ".unusable-name";

#[derive(Debug)]
pub struct Connector;

impl HttpConnector for Connector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(Requests(ReqwestConnector::default().connect(options)?)))
    }
}

#[derive(Debug)]
struct Requests(HttpClient);

impl Requests {
    /// Waits for the whole body, since a reply can stall there too. Nothing here fetches more than it holds in memory.
    async fn exchange(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let is_listing = request.uri().query().is_some_and(|query| query.contains("list-type=2"));
        let (head, body) = self.0.execute(request).await?.into_parts();
        let date =
            head.headers.get("date").and_then(|date| chrono::DateTime::parse_from_rfc2822(date.to_str().ok()?).ok());
        date.and_then(|date| date.timestamp_nanos_opt()).into_iter().for_each(crossrec_base::clock::hear_store);
        let mut body = body.bytes().await?;
        if is_listing && let Ok(xml) = std::str::from_utf8(&body) {
            body = with_usable_names(&with_usable_names(xml, "<Key>"), "<CommonPrefixes><Prefix>").into();
        }
        Ok(HttpResponse::from_parts(head, body.into()))
    }
}

#[async_trait::async_trait]
impl HttpService for Requests {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        // Every request but a POST may be made twice.
        for _ in (1..ATTEMPTS_AT_A_STALL).filter(|_| request.method() != "POST") {
            match self.exchange(request.clone()).await {
                Err(error) if error.kind() == HttpErrorKind::Timeout => {}
                result => return result,
            }
        }
        self.exchange(request).await
    }
}

/// One key such as `a//b` would fail a whole listing.
fn with_usable_names(xml: &str, tag: &str) -> String {
    let mut parts = xml.split(tag);
    let mut mended = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        let (key, rest) = part.split_at(part.find('<').unwrap_or(0));
        let has_control_code = key.match_indices("&#").any(|(at, _)| {
            let number = key[at + 2..].split(';').next().unwrap_or_default();
            let code = number.strip_prefix('x').map_or_else(|| number.parse(), |hex| u32::from_str_radix(hex, 16));
            code.is_ok_and(|code| code < 32 || code == 127)
        });
        let is_folder_with_content = tag == "<Key>" && key.ends_with('/') && !rest.contains("<Size>0<");
        mended += tag;
        if has_control_code || is_folder_with_content || Path::parse(key).is_err() {
            mended += &stand_in(&key.replace("&#", "%"));
        } else {
            mended += key;
        }
        mended += rest;
    }
    mended
}

/// A usable path that still shows what the name was.
pub fn stand_in(path: &str) -> String {
    let parts = path.split('/').map(|part| match part {
        "" => "%2F".to_owned(),
        "." | ".." => part.replace('.', "%2E"),
        _ => crossrec_base::error::printable(part),
    });
    parts.collect::<Vec<_>>().join("/") + UNUSABLE_NAME
}
