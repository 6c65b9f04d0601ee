//! Google Cloud Storage clients from the usual `GOOGLE_*` variables, or from what `gcloud` has stored.

use super::requests::Connector;
use super::{google_emulator, is_plain_http, is_switched_on, known_settings, require_only, retries, setting};
use anyhow::Result;
use crossrec_base::error::quoted;
use crossrec_base::{bad_input, require};
use object_store::ClientConfigKey;
use object_store::gcp::{GoogleCloudStorage, GoogleCloudStorageBuilder, GoogleConfigKey as Key};
use serde_json::Value;

/// `gcloud auth application-default login` writes this file below the home folder.
const STORED_LOGIN: &str = ".config/gcloud/application_default_credentials.json";
const KINDS: [&str; 2] = ["service_account", "authorized_user"];

/// Checks a key, since `object_store`'s own complaints could quote it.
fn check_key(name: &str, json: &str) -> Result<()> {
    let key: Value = serde_json::from_str(json)
        .map_err(|_| bad_input!("{name} does not hold JSON; download the service account's key again"))?;
    let kind = key["type"].as_str().unwrap_or(KINDS[0]);
    require!(
        KINDS.contains(&kind),
        "{name} holds credentials of the type {}, which is not supported; use a service account's key, or set CROSSREC_GOOGLE_INSTANCE_ROLE=true on Google Cloud",
        quoted(kind)
    );
    key["gcs_base_url"]
        .as_str()
        .map_or(Ok(()), |url| is_plain_http(url, "gcs_base_url", "https://storage.googleapis.com").map(drop))
}

pub fn connect(bucket: &str) -> Result<GoogleCloudStorage> {
    let mut builder = GoogleCloudStorageBuilder::new().with_bucket_name(bucket).with_retry(retries());
    let mut settings = known_settings::<Key>("GOOGLE_");
    let emulator = google_emulator::host();
    let is_credential =
        |key: &Key| matches!(key, Key::ServiceAccount | Key::ServiceAccountKey | Key::ApplicationCredentials);
    if let Some(url) = &emulator {
        // An emulator asks for no credentials, and must not be sent real ones.
        let stand_in = r#"{"private_key": "", "private_key_id": "", "client_email": "", "disable_oauth": true}"#;
        settings = vec![(Key::BaseUrl, google_emulator::VARIABLE.into(), url.clone())];
        builder = builder.with_service_account_key(stand_in);
    } else if !settings.iter().any(|(key, _, _)| is_credential(key)) {
        let login = format!("{}/{STORED_LOGIN}", setting("HOME").unwrap_or_default());
        if std::path::Path::new(&login).exists() {
            settings.push((Key::ApplicationCredentials, format!("~/{STORED_LOGIN}"), login));
        } else {
            require!(
                ["CROSSREC_GOOGLE_INSTANCE_ROLE", "GOOGLE_SKIP_SIGNATURE"].into_iter().any(is_switched_on),
                "no Google Cloud credentials; name a service account's key file in GOOGLE_APPLICATION_CREDENTIALS, or set CROSSREC_GOOGLE_INSTANCE_ROLE=true on Google Cloud"
            );
        }
    }
    let mut source = "the GOOGLE_* settings".to_owned();
    for (key, name, value) in settings.into_iter().filter(|(key, _, _)| *key != Key::Bucket) {
        match key {
            Key::ServiceAccountKey => check_key(&name, &value)?,
            Key::ServiceAccount | Key::ApplicationCredentials => {
                // A key that was put here by mistake must not be printed as a path.
                let content = std::fs::read_to_string(&value)
                    .map_err(|error| bad_input!("cannot read the file that {name} names: {error}"))?;
                check_key(&name, &content)?
            }
            Key::BaseUrl => {
                let is_plain = is_plain_http(&value, &name, "http://localhost:4443")?;
                builder = builder.with_config(Key::Client(ClientConfigKey::AllowHttp), is_plain.to_string());
            }
            Key::Client(ClientConfigKey::ProxyCaCertificate) => {}
            _ => require_only(|c| !c.is_control(), &name, &value)?,
        }
        source = if is_credential(&key) { name } else { source };
        builder = builder.with_config(key, value);
    }
    let built = builder.with_http_connector(Connector { is_for_google_emulator: emulator.is_some() }).build();
    built.map_err(|_| {
        bad_input!(
            "the credentials in {source} are not usable; download the service account's key again, and set only one"
        )
    })
}
