//! Where a database is, and as whom to connect to it.

use super::tls::Security;
use crate::sql::urls::is_postgres;
use anyhow::{Result, anyhow};
use crossrec_base::error::quoted;
use crossrec_base::{bad_input, refuse, require};
use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

const ADVICE: &str = "it must look like postgresql://user@host:5432/database, with a password in ${VARIABLE}";
/// Stands in for the host in `postgresql://user@/shop`, which libpq allows and the parser of URLs does not.
const NO_HOST: &str = "no-host.invalid";

/// Each parameter, and the variable that gives it if the URL does not.
type Variables = &'static [(&'static str, &'static str)];

const POSTGRES_VARIABLES: Variables = &[
    ("host", "PGHOST"),
    ("port", "PGPORT"),
    ("dbname", "PGDATABASE"),
    ("user", "PGUSER"),
    ("password", "PGPASSWORD"),
    ("options", "PGOPTIONS"),
    ("application_name", "PGAPPNAME"),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("target_session_attrs", "PGTARGETSESSIONATTRS"),
    ("sslmode", "PGSSLMODE"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("channel_binding", "PGCHANNELBINDING"),
    // The rest are read only to be refused, since they name another server or ask for a check that we lack.
    ("hostaddr", "PGHOSTADDR"),
    ("service", "PGSERVICE"),
    ("sslcrl", "PGSSLCRL"),
    ("sslcrldir", "PGSSLCRLDIR"),
    ("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION"),
    ("gssencmode", "PGGSSENCMODE"),
    ("require_auth", "PGREQUIREAUTH"),
    ("requirepeer", "PGREQUIREPEER"),
    ("requiressl", "PGREQUIRESSL"),
];
const MYSQL_VARIABLES: Variables = &[("host", "MYSQL_HOST"), ("port", "MYSQL_TCP_PORT"), ("password", "MYSQL_PWD")];

/// Parameters that ask for what every connection does anyway.
const ALWAYS_MET: [(&str, &str); 6] = [
    ("charset", "utf8"),
    ("charset", "utf8mb4"),
    ("client_encoding", "utf8"),
    ("gssencmode", "disable"),
    ("gssencmode", "prefer"),
    ("ssl_min_protocol_version", "TLSv1.2"),
];

/// A database's URL, taken apart. No message shows more of it than [`Address::describe`] does.
pub struct Address {
    pub host: String,
    pub port: u16,
    pub user: Option<String>,
    pub password: Option<String>,
    pub database: Option<String>,
    pub security: Security,
    pub connect_timeout: Duration,
    /// The parameters that only one kind of database knows.
    pub others: BTreeMap<String, String>,
}

/// The parts of the URL and the variables, by libpq's names for them.
fn parameters_of(url: &str, variables: Variables) -> Result<BTreeMap<String, String>> {
    let parsed = url::Url::parse(url).or_else(|_| url::Url::parse(&url.replacen("@/", &format!("@{NO_HOST}/"), 1)));
    let parsed = parsed.map_err(|error| bad_input!("the URL cannot be read ({error}); {ADVICE}"))?;
    // What follows an unescaped sign in a password, or a mistyped `?`, would be taken for the database, and be shown.
    require!(!parsed.path().contains(['@', '=']) && parsed.fragment().is_none(), "the URL cannot be read; {ADVICE}");
    let port = parsed.port().map(|port| port.to_string());
    let parts = [
        ("host", parsed.host_str().filter(|host| *host != NO_HOST).map(|host| host.trim_matches(['[', ']']))),
        ("port", port.as_deref()),
        ("user", Some(parsed.username())),
        ("password", parsed.password()),
        ("dbname", parsed.path().strip_prefix('/')),
    ];
    let mut parameters = BTreeMap::new();
    let mut set = |key: &str, value: &str| {
        if !value.is_empty() {
            parameters.insert(key.to_owned(), value.to_owned());
        }
    };
    for (key, variable) in variables {
        set(key, &std::env::var(variable).unwrap_or_default());
    }
    for (key, part) in parts {
        set(key, &percent_encoding::percent_decode_str(part.unwrap_or_default()).decode_utf8_lossy());
    }
    for (key, value) in parsed.query_pairs() {
        match &*key {
            "ssl-mode" => set("sslmode", &value),
            "ssl-ca" => set("sslrootcert", &value),
            "user" | "password" | "host" | "dbname" | "options" | "application_name" | "sslrootcert" => {
                set(&key, &value)
            }
            _ if key.contains('@') || value.contains('@') => refuse!("the URL cannot be read; {ADVICE}"),
            _ => set(&key, &value),
        }
    }
    parameters.retain(|key, value| !ALWAYS_MET.iter().any(|met| met.0 == key && met.1.eq_ignore_ascii_case(value)));
    Ok(parameters)
}

impl Address {
    /// Refuses any parameter that is neither common nor among `own`, since it may ask for a protection that we lack.
    pub fn parse(url: &str, folder: &Path, own: &[&str]) -> Result<Self> {
        let variables = if is_postgres(url) { POSTGRES_VARIABLES } else { MYSQL_VARIABLES };
        let usual_port = if is_postgres(url) { 5432 } else { 3306 };
        let mut others = parameters_of(url, variables)?;
        let mut number = |key: &str, default: u16| match others.remove(key) {
            Some(text) => text.parse().map_err(|_| bad_input!("the connection's {key} must be a number up to 65535")),
            None => Ok(default),
        };
        let port = number("port", usual_port)?;
        let connect_timeout = match number("connect_timeout", 10)? {
            0 => Duration::MAX,
            seconds => Duration::from_secs(seconds.into()),
        };
        let address = Self {
            host: others.remove("host").unwrap_or("localhost".into()),
            port,
            user: others.remove("user"),
            password: others.remove("password"),
            database: others.remove("dbname"),
            security: Security::new(others.remove("sslmode"), others.remove("sslrootcert"), folder)?,
            connect_timeout,
            others,
        };
        if let Some(key) = address.others.keys().find(|key| !own.contains(&key.as_str())) {
            let variable = variables.iter().find(|(known, _)| known == key);
            let place = variable.map_or(String::new(), |(_, variable)| format!(", or unset {variable}"));
            let key = quoted(key);
            refuse!(
                "the parameter {key} is not supported; take it out of the URL{place}. For TLS, use sslmode and sslrootcert"
            );
        }
        Ok(address)
    }

    pub fn describe(&self) -> String {
        format!("{}:{}/{}", self.host, self.port, self.database.as_deref().unwrap_or_default())
    }

    /// Gives up on a server that accepts the connection and then says nothing.
    pub async fn connect_in_time<T>(&self, connecting: impl Future<Output = Result<T>>) -> Result<T> {
        let late = |_| Err(anyhow!("it did not answer within {:?}", self.connect_timeout));
        let connected = tokio::time::timeout(self.connect_timeout, connecting).await.unwrap_or_else(late);
        connected.map_err(|error| super::tls::explain(error).context(format!("cannot connect to {}", self.describe())))
    }
}
