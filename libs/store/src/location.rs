//! Where a store is: an absolute path, or the URL of a folder in a bucket.

use super::cloud::Cloud;
use anyhow::Result;
use crossrec_base::error::quoted;
use crossrec_base::{bad_input, refuse, require};
use std::ffi::OsStr;
use std::path::{Component, Path, PathBuf};

/// What the usual file systems allow.
const NAME_BYTES: usize = 255;

/// Resolves a URL, or a path relative to `base`.
pub fn locate(given: &str, base: &Path) -> Result<String> {
    require!(!given.trim().is_empty(), "the location is empty; give a path, or a URL such as s3://bucket/prefix");
    let path = match given.split_once("://") {
        None => base.join(given),
        Some(("file", _)) => {
            let path = url::Url::parse(given).ok().and_then(|url| url.to_file_path().ok());
            path.ok_or_else(|| bad_input!("{} is not a file URL such as file:///data/events", quoted(given)))?
        }
        Some((scheme, rest)) => {
            let Some(cloud) = Cloud::of_scheme(scheme) else {
                refuse!("{}:// is not supported; use a path, file://, s3://, gs:// or az://", scheme.escape_debug())
            };
            let bucket = rest.split('/').next().unwrap_or_default();
            let is_name = !bucket.is_empty() && bucket.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
            // A token that was pasted after an Azure URL must not reach any message.
            require!(is_name && !(cloud == Cloud::Azure && rest.contains('?')), "{}", cloud.url_hint());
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
