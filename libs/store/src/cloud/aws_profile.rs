//! Reads a profile from `~/.aws/config` and `~/.aws/credentials`.

use super::errors::NO_CREDENTIALS;
use super::setting;
use anyhow::Result;
use crossrec_base::error::quoted;
use crossrec_base::{refuse, require};
use object_store::aws::AmazonS3ConfigKey as Key;

/// These keys mean that a profile gets its credentials in a way that we do not support.
const OTHER_KINDS: [(&str, &str); 5] = [
    ("role_arn", "assumes a role"),
    ("sso_session", "signs in with SSO"),
    ("sso_start_url", "signs in with SSO"),
    ("login_session", "signs in with `aws login`"),
    ("credential_process", "runs a program for its keys"),
];

pub struct Profile {
    pub name: String,
    values: aws_config::profile::Profile,
}

impl Profile {
    /// The profile that a variable names.
    pub fn chosen() -> Option<String> {
        setting("AWS_PROFILE").or_else(|| setting("AWS_DEFAULT_PROFILE"))
    }

    /// Reads the chosen profile, which must exist, or else the default one if there is any.
    pub fn read() -> Result<Option<Self>> {
        let name = Self::chosen().unwrap_or_else(|| "default".into());
        // Only the files are read. The crate's chain of providers would go on to ask a metadata address.
        let loading = async {
            aws_config::profile::load(&Default::default(), &Default::default(), &Default::default(), None).await
        };
        // The parser's own words could quote a key.
        let Ok(profiles) = crate::block_on(loading) else {
            refuse!(
                "~/.aws/config or ~/.aws/credentials is damaged; they should hold lines such as [default] and \
                 region = eu-west-1, in UTF-8 without a byte-order mark"
            );
        };
        let values = profiles.get_profile(&name).cloned();
        require!(
            values.is_some() || Self::chosen().is_none(),
            "AWS_PROFILE names {}, which is in neither ~/.aws/config nor ~/.aws/credentials; correct it",
            quoted(&name)
        );
        Ok(values.map(|values| Self { name, values }))
    }

    fn get(&self, name: &str) -> Option<&str> {
        self.values.get(name).filter(|value| !value.is_empty())
    }

    fn value(&self, key: Key, name: &str) -> Option<(Key, String, String)> {
        Some((key, format!("{name} of the AWS profile {}", quoted(&self.name)), self.get(name)?.to_owned()))
    }

    pub fn region(&self) -> Option<(Key, String, String)> {
        self.value(Key::Region, "region")
    }

    /// `has_endpoint` says that a variable names the endpoint already.
    pub fn credentials_and_endpoint(&self, has_endpoint: bool) -> Result<Vec<(Key, String, String)>> {
        let name = quoted(&self.name);
        let has = |key: &str| self.get(key).is_some();
        let id = "aws_access_key_id";
        let secret = "aws_secret_access_key";
        // As in AWS's own tools, stored keys come before a program's, and after the other kinds.
        let is_in_force = |key: &str| has(key) && !(key == "credential_process" && has(id));
        if let Some((key, kind)) = OTHER_KINDS.into_iter().find(|(key, _)| is_in_force(key)) {
            refuse!(
                "the AWS profile {name} {kind} ({key}), which is not supported; run `eval \"$(aws configure export-credentials --format env)\"` first"
            );
        }
        match (has(id), has(secret)) {
            (true, true) => {}
            (false, false) if Self::chosen().is_none() => refuse!("{NO_CREDENTIALS}"),
            (has_id, _) => refuse!(
                "the AWS profile {name} lacks {}; add it to ~/.aws/credentials",
                if has_id { secret } else { id }
            ),
        }
        require!(
            has_endpoint || !has("services"),
            "the AWS profile {name} keeps its endpoints under `services`, which is not supported; set AWS_ENDPOINT_URL"
        );
        let keys = [
            (Key::AccessKeyId, id),
            (Key::SecretAccessKey, secret),
            (Key::Token, "aws_session_token"),
            (Key::Endpoint, "endpoint_url"),
        ];
        Ok(keys.into_iter().filter_map(|(key, name)| self.value(key, name)).collect())
    }
}
