//! Where a store is: an absolute path, or the URL of a folder in a bucket.

use super::cloud::Cloud;
use anyhow::Result;
use crossrec_base::error::quoted;
use crossrec_base::{bad_input, refuse, require};
use std::ffi::OsStr;
use std::path::{Component, Path, PathBuf};

/// What the usual file systems allow.
const NAME_BYTES: usize = 255;

/// Whether the text is a connection string with a secret, as libpq, Go, .NET, JDBC or Azure write them.
fn is_connection_string(given: &str) -> bool {
    let text = given.to_lowercase().replace(' ', "");
    let has_secret = ["password=", "pwd=", "accountkey=", "accesssignature="].iter().any(|key| text.contains(key));
    let has_login = text.rsplit_once('@').is_some_and(|(login, _)| login.contains(':'));
    !given.starts_with(['/', '.']) && (has_secret || has_login)
}

/// Whether the text ends in parameters, as a signed URL does. A `?` alone is a pattern's wildcard.
fn has_parameters(url: &str) -> bool {
    url.split('?').skip(1).any(|rest| rest.split('/').next().is_some_and(|name| name.contains('=')))
}

/// Resolves a URL, or a path relative to `base`.
pub fn locate(given: &str, base: &Path) -> Result<String> {
    require!(!given.trim().is_empty(), "the location is empty; give a path, or a URL such as s3://bucket/prefix");
    // Messages quote a location, so one that holds a secret must get no further.
    let scheme = given.split_once("://").map(|(scheme, _)| scheme);
    let is_url = scheme.is_some_and(|scheme| scheme.chars().all(|c| c.is_ascii_alphanumeric() || c == '+'));
    require!(
        is_url || !is_connection_string(given),
        "the location looks like a connection string; give a URL such as postgresql://user@host/database, or start a path with ./"
    );
    let path = match given.split_once("://") {
        None => base.join(given),
        Some(("file", _)) => {
            let path = url::Url::parse(given).ok().and_then(|url| url.to_file_path().ok());
            path.ok_or_else(|| bad_input!("a file URL must look like file:///data/events"))?
        }
        Some((scheme, rest)) => {
            let Some(cloud) = Cloud::of_scheme(scheme) else {
                refuse!("{}:// is not supported; use a path, file://, s3://, gs:// or az://", scheme.escape_debug())
            };
            let bucket = rest.split('/').next().unwrap_or_default();
            let is_name = !bucket.is_empty() && bucket.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
            require!(is_name && !has_parameters(rest), "{}", cloud.url_hint());
            return Ok(format!("{}://{}", cloud.scheme(), rest.trim_end_matches('/')));
        }
    };
    let mut plain = PathBuf::new();
    for component in path.components() {
        if component == Component::ParentDir {
            // Above a link lies the parent of its target.
            plain = plain.canonicalize().unwrap_or(plain);
            plain.pop();
        } else {
            plain.push(component);
        }
    }
    let is_name = |part: &OsStr| part.len() <= NAME_BYTES && !part.as_encoded_bytes().iter().any(u8::is_ascii_control);
    require!(
        plain.iter().all(is_name),
        "{} cannot name a folder; keep each part within {NAME_BYTES} bytes, without control characters",
        quoted(given)
    );
    plain.into_os_string().into_string().map_err(|path| bad_input!("the path {path:?} is not valid UTF-8"))
}

/// The cloud of a location that [`locate`] gave, and its bucket with the path.
pub(crate) fn in_cloud(location: &str) -> Option<(Cloud, &str)> {
    let (scheme, rest) = location.split_once("://")?;
    Some((Cloud::of_scheme(scheme)?, rest))
}

/// Whether `inner` is `outer`, or lies below it.
pub fn lies_within(inner: &str, outer: &str) -> bool {
    format!("{inner}/").starts_with(&format!("{}/", outer.trim_end_matches('/')))
}
