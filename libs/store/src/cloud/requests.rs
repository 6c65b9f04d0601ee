//! Stands between `object_store` and its HTTP client, for two faults that it cannot get past by itself, and to
//! hear the store's time.

use super::google_emulator;
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService, ReqwestConnector,
};
use object_store::path::Path;

/// `object_store` has no time left to repeat a stalled request, and never repeats a conditional put whose connection
/// broke. MinIO breaks one after each refused put. So such requests are tried this often here.
const ATTEMPTS: usize = 3;
/// The parameter that marks a listing, with the tags before its files' and its folders' names. Google's is like S3's.
const LISTINGS: [(&str, [&str; 2]); 2] =
    [("list-type=2", ["<Key>", "<CommonPrefixes><Prefix>"]), ("comp=list", ["<Blob><Name>", "<BlobPrefix><Name>"])];
/// Ends the name under which a listing shows a file that cannot be fetched by its own.
pub const UNUSABLE_NAME: &str = ".unusable-name";

#[derive(Debug, Default)]
pub struct Connector {
    pub is_for_google_emulator: bool,
}

impl HttpConnector for Connector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let client = ReqwestConnector::default().connect(options)?;
        Ok(HttpClient::new(Requests { client, is_for_google_emulator: self.is_for_google_emulator }))
    }
}

#[derive(Debug)]
struct Requests {
    client: HttpClient,
    is_for_google_emulator: bool,
}

impl Requests {
    /// Waits for the whole body, since a reply can stall there too. Nothing here fetches more than it holds in memory.
    async fn exchange(&self, mut request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let parameters = request.uri().query().unwrap_or_default().split('&');
        let name_tags = parameters.filter_map(|given| LISTINGS.iter().find(|(sign, _)| given == *sign)).next_back();
        let is_translated = self.is_for_google_emulator && google_emulator::translate(&mut request).is_some();
        let mut response = self.client.execute(request).await?;
        if self.is_for_google_emulator {
            google_emulator::complete(&mut response, is_translated || name_tags.is_some());
        }
        let (head, body) = response.into_parts();
        let date =
            head.headers.get("date").and_then(|date| chrono::DateTime::parse_from_rfc2822(date.to_str().ok()?).ok());
        if let Some(value) = date.and_then(|date| date.timestamp_nanos_opt()) {
            crossrec_base::clock::hear_store(value);
        }
        let mut body = body.bytes().await?;
        if let Some(((_, [of_files, of_folders]), xml)) =
            name_tags.zip(name_tags.and_then(|_| std::str::from_utf8(&body).ok()))
        {
            body = with_usable_names(&with_usable_names(xml, of_files), of_folders).into();
        }
        Ok(HttpResponse::from_parts(head, body.into()))
    }
}

#[async_trait::async_trait]
impl HttpService for Requests {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        // Every request but a POST may be made twice.
        if request.method() != "POST" {
            for _ in 1..ATTEMPTS {
                match self.exchange(request.clone()).await {
                    Err(error) if error.kind() != HttpErrorKind::Connect => {}
                    result => return result,
                }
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
