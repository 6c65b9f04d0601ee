//! Where a database is, and as whom to connect to it.

use super::tls::Security;
use crate::sql::urls::is_postgres;
use anyhow::{Result, anyhow};
use crossrec_base::error::quoted;
use crossrec_base::{bad_input, refuse, require};
use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// A database's URL, taken apart. No message shows more of it than [`Address::describe`] does.
pub struct Address {
    pub host: String,
    pub port: u16,
    pub user: Option<String>,
    pub password: Option<String>,
    pub database: Option<String>,
    pub security: Security,
    /// The parameters that only one kind of database knows.
    pub others: BTreeMap<String, String>,
}

impl Address {
    pub fn parse(url: &str, folder: &Path) -> Result<Self> {
        let advice = "it must look like postgresql://user@host:5432/database, with a password in ${VARIABLE}";
        let parsed = url::Url::parse(url).map_err(|error| bad_input!("the URL cannot be read ({error}); {advice}"))?;
        // What follows an unescaped sign in a password would be taken for the database, and be shown.
        require!(!parsed.path().contains('@') && parsed.fragment().is_none(), "the URL cannot be read; {advice}");
        let decoded = |text: &str| Some(percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned());
        let mut others: BTreeMap<String, String> = parsed.query_pairs().into_owned().collect();
        let mut part = |key: &str, own: Option<&str>, variable: &str| {
            let given = others.remove(key).or_else(|| decoded(own?)).filter(|text| !text.is_empty());
            given.or_else(|| std::env::var(variable).ok().filter(|text| !text.is_empty()))
        };
        let (port, [user, password, mode, authority]) = if is_postgres(url) {
            (5432, ["PGUSER", "PGPASSWORD", "PGSSLMODE", "PGSSLROOTCERT"])
        } else {
            (3306, ["", "MYSQL_PWD", "", ""])
        };
        let mode = part("ssl-mode", None, "").or(part("sslmode", None, mode));
        let authority = part("ssl-ca", None, "").or(part("sslrootcert", None, authority));
        let given_port =
            part("port", None, "").map(|text| text.parse().map_err(|_| bad_input!("the URL's port is no number")));
        Ok(Self {
            host: part("host", parsed.host_str().map(|host| host.trim_matches(['[', ']'])), "")
                .unwrap_or("localhost".into()),
            port: given_port.transpose()?.or(parsed.port()).unwrap_or(port),
            user: part("user", Some(parsed.username()), user),
            password: part("password", parsed.password(), password),
            database: part("dbname", parsed.path().strip_prefix('/'), ""),
            security: Security::new(mode.as_deref(), authority, folder)?,
            others,
        })
    }

    pub fn describe(&self) -> String {
        format!("{}:{}/{}", self.host, self.port, self.database.as_deref().unwrap_or_default())
    }

    /// Refuses a parameter that was not used, since it may have asked for TLS.
    pub fn require_no_others(&self) -> Result<()> {
        match self.others.keys().next() {
            Some(key) if key.contains('@') => refuse!("the URL cannot be read; put the password in ${{VARIABLE}}"),
            Some(key) => {
                refuse!("the URL's parameter {} is unknown; for TLS, use sslmode and sslrootcert", quoted(key))
            }
            None => Ok(()),
        }
    }
}

/// Gives up on a server that accepts the connection and then says nothing.
pub async fn in_time<T>(address: &Address, connecting: impl Future<Output = Result<T>>) -> Result<T> {
    let late = |_| Err(anyhow!("it did not answer within {} seconds", CONNECT_TIMEOUT.as_secs()));
    let connected = tokio::time::timeout(CONNECT_TIMEOUT, connecting).await.unwrap_or_else(late);
    connected.map_err(|error| error.context(format!("cannot connect to {}", address.describe())))
}
