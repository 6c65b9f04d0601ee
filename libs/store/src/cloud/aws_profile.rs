//! Reads a profile from `~/.aws/config` and `~/.aws/credentials`.

use super::errors::NO_CREDENTIALS;
use super::setting;
use anyhow::Result;
use configparser::ini::Ini;
use crossrec_base::error::quoted;
use crossrec_base::{bad_input, refuse, require};
use object_store::aws::AmazonS3ConfigKey as Key;
use std::collections::BTreeMap;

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
    values: BTreeMap<String, String>,
}

/// The values of some sections of a file. It is `None` if the file or all of those sections are missing.
fn read_sections(variable: &str, usual_name: &str, sections: &[String]) -> Result<Option<BTreeMap<String, String>>> {
    let home = setting("HOME").unwrap_or_default();
    let path = setting(variable).unwrap_or_else(|| format!("~/.aws/{usual_name}"));
    let path = path.strip_prefix("~/").map_or(path.clone(), |rest| format!("{home}/{rest}"));
    let text = match std::fs::read_to_string(&path) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(None),
        text => text.map_err(|error| bad_input!("cannot read {path}: {error}"))?,
    };
    let mut parser = Ini::new_cs();
    parser.set_inline_comment_symbols(Some(&[]));
    // The parser's own words could quote a key.
    let parsed = parser.read(text.trim_start_matches('\u{feff}').to_owned());
    let parsed = parsed
        .map_err(|_| bad_input!("{path} is damaged; it should hold lines such as [default] and region = eu-west-1"))?;
    let plain = |name: &str| name.split_whitespace().collect::<Vec<_>>().join(" ");
    let mut found = parsed.into_iter().filter(|(name, _)| sections.contains(&plain(name))).peekable();
    let is_found = found.peek().is_some();
    let values = found.flat_map(|(_, values)| values).filter_map(|(key, value)| Some((key.to_lowercase(), value?)));
    Ok(is_found.then(|| values.filter(|(_, value)| !value.is_empty()).collect()))
}

impl Profile {
    /// The profile that a variable names.
    pub fn chosen() -> Option<String> {
        setting("AWS_PROFILE").or_else(|| setting("AWS_DEFAULT_PROFILE"))
    }

    /// Reads the chosen profile, which must exist, or else the default one if there is any.
    pub fn read() -> Result<Option<Self>> {
        let name = Self::chosen().unwrap_or_else(|| "default".into());
        let in_config =
            Vec::from_iter([format!("profile {name}")].into_iter().chain((name == "default").then(|| name.clone())));
        let config = read_sections("AWS_CONFIG_FILE", "config", &in_config)?;
        let credentials = read_sections("AWS_SHARED_CREDENTIALS_FILE", "credentials", std::slice::from_ref(&name))?;
        if config.is_none() && credentials.is_none() {
            require!(
                Self::chosen().is_none(),
                "AWS_PROFILE names {}, which is in neither ~/.aws/config nor ~/.aws/credentials; correct it",
                quoted(&name)
            );
            return Ok(None);
        }
        Ok(Some(Self { name, values: config.into_iter().chain(credentials).flatten().collect() }))
    }

    fn value(&self, key: Key, name: &str) -> Option<(Key, String, String)> {
        Some((key, format!("{name} of the AWS profile {}", quoted(&self.name)), self.values.get(name)?.clone()))
    }

    pub fn region(&self) -> Option<(Key, String, String)> {
        self.value(Key::Region, "region")
    }

    /// `has_endpoint` says that a variable names the endpoint already.
    pub fn credentials_and_endpoint(&self, has_endpoint: bool) -> Result<Vec<(Key, String, String)>> {
        let name = quoted(&self.name);
        let has = |key: &str| self.values.contains_key(key);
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
