//! Azure Blob Storage clients from the usual `AZURE_*` variables.

use super::errors::keep_secret;
use super::requests::Connector;
use super::{is_plain_http, is_switched_on, known_settings, require_only, retries, setting};
use anyhow::Result;
use crossrec_base::{bad_input, require};
use object_store::ClientConfigKey;
use object_store::azure::{AzureAccessKey, AzureConfigKey as Key, MicrosoftAzure, MicrosoftAzureBuilder};

const CONNECTION_STRING: &str = "AZURE_STORAGE_CONNECTION_STRING";
/// Azure's own tools and hosts use these names, which `object_store` does not know.
const OTHER_NAMES: [(Key, &str); 3] = [
    (Key::AccountName, "AZURE_STORAGE_ACCOUNT"),
    (Key::AccessKey, "AZURE_STORAGE_KEY"),
    (Key::MsiEndpoint, "IDENTITY_ENDPOINT"),
];
/// Each way to sign in, with all that it needs.
const CREDENTIAL_SOURCES: [&[Key]; 5] = [
    &[Key::AccessKey],
    &[Key::SasKey],
    &[Key::Token],
    &[Key::ClientId, Key::AuthorityId, Key::ClientSecret],
    &[Key::ClientId, Key::AuthorityId, Key::FederatedTokenFile],
];
const SWITCHES: [&str; 4] =
    ["CROSSREC_AZURE_INSTANCE_ROLE", "AZURE_USE_AZURE_CLI", "AZURE_SKIP_SIGNATURE", "AZURE_STORAGE_USE_EMULATOR"];

fn of_connection_string() -> Vec<(Key, String, String)> {
    let text = setting(CONNECTION_STRING).unwrap_or_default();
    let part = |wanted: &str| {
        let mut parts = text.split(';').filter_map(|part| part.trim().split_once('='));
        parts.find(|(name, _)| name.eq_ignore_ascii_case(wanted)).map(|(_, value)| value.to_owned())
    };
    let by_suffix = || Some(format!("https://{}.blob.{}", part("AccountName")?, part("EndpointSuffix")?));
    let parts = [
        (Key::AccountName, part("AccountName")),
        (Key::AccessKey, part("AccountKey")),
        (Key::SasKey, part("SharedAccessSignature")),
        (Key::Endpoint, part("BlobEndpoint").or_else(by_suffix)),
    ];
    parts.into_iter().filter_map(|(key, value)| Some((key, CONNECTION_STRING.to_owned(), value?))).collect()
}

fn require_credentials(has: impl Fn(&Key) -> bool) -> Result<()> {
    require!(
        has(&Key::AccountName) || is_switched_on("AZURE_STORAGE_USE_EMULATOR"),
        "no Azure storage account is named; set AZURE_STORAGE_ACCOUNT_NAME"
    );
    if CREDENTIAL_SOURCES.iter().any(|keys| keys.iter().all(&has)) {
        return Ok(());
    }
    for (key, name) in
        [(Key::ClientSecret, "AZURE_CLIENT_SECRET"), (Key::FederatedTokenFile, "AZURE_FEDERATED_TOKEN_FILE")]
    {
        let missing = if has(&Key::ClientId) { "AZURE_TENANT_ID" } else { "AZURE_CLIENT_ID" };
        require!(!has(&key), "{name} is set, but {missing} is missing; set both");
    }
    require!(
        SWITCHES.into_iter().any(is_switched_on),
        "no Azure credentials; set AZURE_STORAGE_ACCOUNT_KEY or AZURE_STORAGE_SAS_TOKEN, or CROSSREC_AZURE_INSTANCE_ROLE=true for a managed identity"
    );
    Ok(())
}

pub fn connect(container: &str) -> Result<MicrosoftAzure> {
    let renamed = OTHER_NAMES.into_iter().filter_map(|(key, name)| Some((key, name.to_owned(), setting(name)?)));
    let settings = Vec::from_iter(of_connection_string().into_iter().chain(renamed).chain(known_settings("AZURE_")));
    require_credentials(|wanted| settings.iter().any(|(key, _, _)| key == wanted))?;
    let mut builder = MicrosoftAzureBuilder::new();
    for (key, name, value) in settings {
        match key {
            Key::AccountName => require_only(|c| c.is_ascii_alphanumeric(), &name, &value)?,
            Key::AccessKey => require!(
                AzureAccessKey::try_new(&value).is_ok(),
                "{name} does not hold an account key; copy it again from the account's access keys"
            ),
            Key::Token | Key::SasKey => require_only(|c| c.is_ascii_graphic(), &name, &value)?,
            Key::Endpoint => {
                let is_plain = is_plain_http(&value, &name, "http://localhost:10000/devstoreaccount1")?;
                builder = builder.with_config(Key::Client(ClientConfigKey::AllowHttp), is_plain.to_string());
            }
            Key::Client(ClientConfigKey::ProxyCaCertificate) => {}
            _ => require_only(|c| !c.is_control(), &name, &value)?,
        }
        if matches!(key, Key::AccessKey | Key::SasKey | Key::Token | Key::ClientSecret) {
            keep_secret(&value);
        }
        builder = builder.with_config(key, if key == Key::Endpoint { value.trim_end_matches('/') } else { &value });
    }
    let builder =
        builder.with_container_name(container).with_retry(retries()).with_http_connector(Connector::default());
    // Its complaint about a token would quote the token.
    builder
        .build()
        .map_err(|_| bad_input!("the AZURE_* settings are not usable; check AZURE_STORAGE_SAS_TOKEN and the switches"))
}
