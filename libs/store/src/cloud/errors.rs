//! Puts a cloud's errors in plain words, and keeps secrets out of them.

use super::Cloud;
use crossrec_base::error::{BadInput, describe, quoted};
use std::sync::{Mutex, OnceLock, PoisonError};

static SECRETS: Mutex<Vec<String>> = Mutex::new(Vec::new());
/// This is set if the S3 keys come from a profile.
static PROFILE: OnceLock<String> = OnceLock::new();

const FORBIDDEN: &str = "403 Forbidden";
const UNAUTHORIZED: &str = "401 Unauthorized";
const NO_BUCKET: &str = "NoSuchBucket";

/// Each table pairs a sign in a server's reply with what to do. The first match counts.
const S3_CAUSES: &[(&str, &str)] = &[
    (NO_BUCKET, "the bucket does not exist; create it, or correct its name"),
    ("InvalidAccessKeyId", "S3 does not know this access key; check the credentials in AWS_ACCESS_KEY_ID"),
    (
        "SignatureDoesNotMatch",
        "S3 refused the signature; check the credentials in AWS_SECRET_ACCESS_KEY, and AWS_REGION",
    ),
    ("ExpiredToken", "the credentials have expired (ExpiredToken); renew AWS_SESSION_TOKEN"),
    ("InvalidToken", "S3 does not accept the token (InvalidToken); check AWS_SESSION_TOKEN"),
    ("AuthorizationHeaderMalformed", WRONG_REGION),
    ("InvalidRegion", WRONG_REGION),
    ("IllegalLocationConstraintException", WRONG_REGION),
    ("PermanentRedirect", WRONG_REGION),
    ("redirect without LOCATION", WRONG_REGION),
    ("RequestTimeTooSkewed", "S3 refused the request's time (RequestTimeTooSkewed); correct this machine's clock"),
    ("InvalidBucketName", "S3 does not accept the bucket's name; correct it, and check AWS_ENDPOINT_URL"),
    (
        "S3 API Requests must be made to API port",
        "AWS_ENDPOINT_URL names MinIO's console; give its API port, usually 9000",
    ),
    (FORBIDDEN, DENIED),
    (UNAUTHORIZED, DENIED),
];
const GOOGLE_CAUSES: &[(&str, &str)] = &[
    (NO_BUCKET, "the bucket does not exist; create it, or correct its name"),
    ("InvalidBucketName", "Google does not accept the bucket's name; correct it"),
    ("invalid_grant", GOOGLE_KEY),
    ("invalid_client", GOOGLE_KEY),
    (UNAUTHORIZED, GOOGLE_KEY),
    (FORBIDDEN, GOOGLE_DENIED),
];
const AZURE_CAUSES: &[(&str, &str)] = &[
    ("ContainerNotFound", "the container does not exist; create it, or correct its name"),
    ("InvalidResourceName", "Azure does not accept the container's name; correct it"),
    ("OutOfRangeInput", "Azure does not accept the container's name; correct it"),
    (
        "Invalid storage account",
        "there is no such account; check AZURE_STORAGE_ACCOUNT_NAME and AZURE_STORAGE_ENDPOINT",
    ),
    ("AuthenticationFailed", AZURE_KEY),
    ("AADSTS", "Azure refused the sign-in; check AZURE_CLIENT_ID, AZURE_TENANT_ID and AZURE_CLIENT_SECRET"),
    (UNAUTHORIZED, AZURE_KEY),
    (FORBIDDEN, AZURE_DENIED),
];

pub(super) const NO_CREDENTIALS: &str = "no S3 credentials; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, name a profile in AWS_PROFILE, or set CROSSREC_AWS_INSTANCE_ROLE=true on EC2";
const WRONG_REGION: &str = "the bucket is in another region; set AWS_REGION to the bucket's";
const DENIED: &str =
    "S3 denied access; check the credentials in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, and their rights";
const GOOGLE_KEY: &str = "Google refused the credentials; check the key that GOOGLE_APPLICATION_CREDENTIALS names";
const GOOGLE_DENIED: &str =
    "Google denied access; check GOOGLE_APPLICATION_CREDENTIALS, and give its account the role Storage Object User";
const AZURE_KEY: &str = "Azure refused the credentials; check AZURE_STORAGE_ACCOUNT_NAME, and AZURE_STORAGE_ACCOUNT_KEY or AZURE_STORAGE_SAS_TOKEN";
const AZURE_DENIED: &str =
    "Azure denied access; check AZURE_STORAGE_ACCOUNT_NAME and AZURE_STORAGE_ACCOUNT_KEY, or the rights of the token";

/// The cloud would not serve us. A person can mend that, and it says nothing about any file's content.
#[derive(Debug, thiserror::Error)]
#[error("{cause}")]
pub struct CloudRefusal {
    #[source]
    cause: BadInput,
    /// The keys are known, and lack the right to what was asked.
    is_denied: bool,
}

pub(super) fn keep_secret(secret: &str) {
    SECRETS.lock().unwrap_or_else(PoisonError::into_inner).push(secret.to_owned());
}

pub(super) fn note_profile(name: &str) {
    PROFILE.get_or_init(|| name.to_owned());
}

/// Words the errors that a setting causes. Of the server's own text only its code is kept, since it may echo a secret.
pub fn explain(cloud: Option<Cloud>, error: object_store::Error) -> anyhow::Error {
    let is_missing = matches!(error, object_store::Error::NotFound { .. });
    let text = describe(&error.into());
    let causes = cloud.map_or(&[][..], |cloud| [S3_CAUSES, GOOGLE_CAUSES, AZURE_CAUSES][cloud as usize]);
    if let Some((sign, advice)) = causes.iter().find(|(sign, _)| text.contains(sign)) {
        let mut message = (*advice).to_owned();
        if cloud == Some(Cloud::S3)
            && *sign != NO_BUCKET
            && let Some(profile) = PROFILE.get()
        {
            message += &format!(". The keys come from the AWS profile {}", quoted(profile));
        }
        // Some S3 servers answer 401 where Amazon answers 403.
        let is_denied = *sign == FORBIDDEN || (*sign == UNAUTHORIZED && cloud == Some(Cloud::S3));
        return CloudRefusal { cause: BadInput(message), is_denied }.into();
    }
    let source = without_secrets(&text).into();
    if is_missing {
        object_store::Error::NotFound { path: String::new(), source }.into()
    } else {
        object_store::Error::Generic { store: "storage", source }.into()
    }
}

/// Whether the keys lack the right to what was asked.
pub fn is_denied(error: &anyhow::Error) -> bool {
    let mut refusals = error.chain().filter_map(|cause| cause.downcast_ref::<CloudRefusal>());
    refusals.any(|refusal| refusal.is_denied)
}

pub(super) fn without_secrets(text: &str) -> String {
    let code = text.split_once("<Code>").and_then(|(_, rest)| rest.split('<').next()).unwrap_or_default();
    // The server's reply follows its status, and a request for credentials has its token in the query.
    let status_end = text.find("status code: ").and_then(|at| Some(at + 13 + text[at + 13..].find(':')?));
    let ours = &text[..[status_end, text.find('<')].into_iter().flatten().min().unwrap_or(text.len())];
    let words = ours.split(' ').map(|word| match word.split_once('?') {
        Some((url, _)) if word.contains("://") => url,
        _ => word,
    });
    let mut shown = format!("{} {code}", words.collect::<Vec<_>>().join(" ")).trim_end().to_owned();
    for secret in SECRETS.lock().unwrap_or_else(PoisonError::into_inner).iter() {
        shown = shown.replace(secret, "(hidden)");
    }
    shown
}
