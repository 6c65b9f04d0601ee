//! Where a store is: an absolute path, or an `s3://` URL.

use anyhow::Result;
use crossrec_base::error::quoted;
use crossrec_base::{bad_input, refuse, require};
use std::ffi::OsStr;
use std::path::{Component, Path, PathBuf};

/// What the usual file systems allow.
const NAME_BYTES: usize = 255;

/// Resolves a URL, or a path relative to `base`.
pub fn locate(given: &str, base: &Path) -> Result<String> {
    require!(!given.trim().is_empty(), "the location is empty; give a path or an s3:// URL");
    let path = match given.split_once("://") {
        None => base.join(given),
        Some(("file", _)) => {
            let path = url::Url::parse(given).ok().and_then(|url| url.to_file_path().ok());
            path.ok_or_else(|| bad_input!("{} is not a file URL such as file:///data/events", quoted(given)))?
        }
        Some(("s3" | "s3a", rest)) => {
            let bucket = rest.split('/').next().unwrap_or_default();
            require!(
                !bucket.is_empty() && bucket.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c)),
                "an S3 URL must look like s3://bucket/prefix; keys belong in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
            );
            return Ok(format!("s3://{}", rest.trim_end_matches('/')));
        }
        Some((scheme, _)) => refuse!("{}:// is not supported; use a path, file:// or s3://", scheme.escape_debug()),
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

/// Whether `inner` is `outer`, or lies below it.
pub fn lies_within(inner: &str, outer: &str) -> bool {
    format!("{inner}/").starts_with(&format!("{}/", outer.trim_end_matches('/')))
}
