//! Reads a query's rows from PostgreSQL.

use super::address::{Address, in_time};
use super::binding::{ONLY_READS, bind_since};
use super::rows::{ColumnBuilder, FetchedRows, Form};
use super::tls::Level;
use crate::read::input::Input;
use crate::sql::request::FetchRequest;
use anyhow::{Result, anyhow};
use crossrec_base::time::{DAY, Millis};
use crossrec_base::{bad_input, require};
use datafusion::sql::sqlparser::dialect::PostgreSqlDialect;
use futures::TryStreamExt;
use itertools::Itertools;
use std::time::{Duration, UNIX_EPOCH};
use tokio_postgres::config::SslMode;
use tokio_postgres::error::ErrorPosition;
use tokio_postgres::types::{FromSql, Kind, Type};
use tokio_postgres::{Client, Config};
use tokio_postgres_rustls::MakeRustlsConnect;

/// PostgreSQL counts time from the start of 2000.
const EPOCH: Millis = 946_684_800_000;
/// The classes of errors that say nothing about the query: the connection, a conflict, resources, and the operator.
const SERVER_FAILURES: [&str; 7] = ["08", "40", "53", "55", "57", "58", "XX"];

/// A value as the server sent it.
struct RawValue<'a>(&'a [u8]);

impl<'a> FromSql<'a> for RawValue<'a> {
    fn from_sql(_: &Type, raw: &'a [u8]) -> Result<Self, Box<dyn std::error::Error + Send + Sync>> {
        Ok(Self(raw))
    }

    fn accepts(_: &Type) -> bool {
        true
    }
}

type AddPostgresValue = fn(&mut ColumnBuilder, &[u8]);

fn whole_number(bytes: &[u8]) -> i64 {
    let sign = if bytes.first().is_some_and(|first| *first >= 0x80) { -1 } else { 0 };
    bytes.iter().fold(sign, |number, &byte| number << 8 | i64::from(byte))
}

/// The column's form, the SQL that converts it with `_` for the column, and how its values are then read.
/// The server spells out every type that has no plain binary form, so no type is unknown.
fn reading_of(kind: &Type) -> (Form, &'static str, AddPostgresValue) {
    match *kind {
        Type::INT2 | Type::INT4 | Type::INT8 => (Form::Json, "_", |column, raw| column.add_shown(whole_number(raw))),
        Type::BOOL => (Form::Json, "_", |column, raw| column.add_shown(raw != [0])),
        Type::NUMERIC | Type::FLOAT4 | Type::FLOAT8 | Type::MONEY => {
            (Form::Json, "_::numeric::text", ColumnBuilder::add_decimal)
        }
        Type::TIMESTAMP | Type::TIMESTAMPTZ => (Form::Time, "_", |column, raw| {
            let finite = Some(whole_number(raw)).filter(|micros| ![i64::MIN, i64::MAX].contains(micros));
            column.add_time(finite.map(|micros| EPOCH + micros.div_euclid(1000)));
        }),
        Type::DATE => (Form::Time, "_", |column, raw| {
            let finite = Some(whole_number(raw)).filter(|days| days.abs() < i32::MAX.into());
            column.add_time(finite.map(|days| EPOCH + days * DAY));
        }),
        Type::BYTEA => (Form::Bytes, "_", ColumnBuilder::add_bytes),
        Type::JSON | Type::JSONB => (Form::Json, "_::jsonb::text", ColumnBuilder::add_bytes),
        _ => match kind.kind() {
            Kind::Domain(inner) => reading_of(inner),
            Kind::Array(_) | Kind::Composite(_) => (Form::Json, "to_json(_)::text", ColumnBuilder::add_bytes),
            _ => (Form::Text, "_::text", ColumnBuilder::add_bytes),
        },
    }
}

/// `sql` is the text that the error's position counts in, if it is the user's own.
fn explain(error: tokio_postgres::Error, sql: Option<&str>) -> anyhow::Error {
    let Some(own) = error.as_db_error() else { return anyhow!(error).context("the connection failed") };
    let line = match (own.position(), sql) {
        (Some(ErrorPosition::Original(at)), Some(sql)) => {
            format!("line {}: ", 1 + sql.chars().take(*at as usize).filter(|&c| c == '\n').count())
        }
        _ => String::new(),
    };
    let words = [Some(own.message()), own.detail(), own.hint()].into_iter().flatten().join(". ");
    if SERVER_FAILURES.iter().any(|class| own.code().code().starts_with(class)) {
        anyhow!("PostgreSQL says: {words}")
    } else {
        bad_input!("{line}PostgreSQL says: {words}")
    }
}

/// The connection is within a read-only transaction, and takes times without a zone for UTC.
async fn connect(mut address: Address) -> Result<Client> {
    let mut config = Config::new();
    config.host(&address.host).port(address.port).keepalives_idle(Duration::from_secs(60));
    config.application_name(address.others.remove("application_name").as_deref().unwrap_or("crossrec"));
    if let Some(user) = &address.user {
        config.user(user);
    }
    if let Some(password) = &address.password {
        config.password(password);
    }
    if let Some(database) = &address.database {
        config.dbname(database);
    }
    if let Some(options) = address.others.remove("options") {
        config.options(options);
    }
    address.others.retain(|key, _| !["connect_timeout", "channel_binding"].contains(&key.as_str()));
    address.require_no_others()?;
    config.ssl_mode(match address.security.level {
        Level::Disabled => SslMode::Disable,
        Level::Preferred => SslMode::Prefer,
        _ => SslMode::Require,
    });
    let connecting = async {
        let (client, connection) = config.connect(MakeRustlsConnect::new(address.security.client_config()?)).await?;
        tokio::spawn(connection);
        client.batch_execute("START TRANSACTION READ ONLY; SET LOCAL TIME ZONE 'UTC'").await?;
        Ok(client)
    };
    in_time(&address, connecting).await
}

pub async fn fetch(address: Address, sql: &str, request: &FetchRequest<'_>) -> Result<Input> {
    let client = connect(address).await?;
    let (sql, uses) = bind_since(sql, &PostgreSqlDialect {}, "$1");
    let own = client.prepare_typed(&sql, &[Type::TIMESTAMPTZ]).await.map_err(|error| explain(error, Some(&sql)))?;
    require!(!own.columns().is_empty(), "{ONLY_READS}");
    require!(own.params().len() == 1, "the only parameter that the SQL can use is $since");
    let readings = own.columns().iter().map(|column| reading_of(column.type_())).collect_vec();
    let converted = readings.iter().enumerate().map(|(at, (_, sql, _))| {
        sql.rsplit_once('_').map(|(before, after)| format!("{before}c{at}{after}")).unwrap_or_default()
    });
    let converted = converted.collect_vec().join(", ");
    let aliases = (0..readings.len()).map(|at| format!("c{at}")).join(", ");
    let window = if uses == 0 { request.window() } else { None };
    let time = window.and_then(|(name, _)| own.columns().iter().position(|column| column.name() == name));
    let window =
        time.filter(|&at| readings[at].0 == Form::Time).map(|at| format!("WHERE c{at} >= $1 OR c{at} IS NULL"));
    let whole = format!("SELECT {converted} FROM (\n{sql}\n) AS source({aliases}) {}", window.unwrap_or_default());
    // The query was good by itself, so only a statement that writes can fail as a part of this one.
    let statement = client
        .prepare_typed(&whole, &[Type::TIMESTAMPTZ])
        .await
        .map_err(|error| explain(error, None).context(ONLY_READS))?;

    let since = request.since_or_earliest();
    let forms = own.columns().iter().zip(&readings);
    let span = Duration::from_millis(since.unsigned_abs());
    let since = if since < 0 { UNIX_EPOCH - span } else { UNIX_EPOCH + span };
    let mut rows = FetchedRows::new(
        forms.map(|(column, reading)| (column.name().to_owned(), reading.0)).collect(),
        &request.resources.temp_dir,
    )?;
    let mut stream = std::pin::pin!(client.query_raw(&statement, [since]).await.map_err(|error| explain(error, None))?);
    while let Some(row) = stream.try_next().await.map_err(|error| explain(error, None))? {
        for (at, column) in rows.columns.iter_mut().enumerate() {
            match row.try_get(at)? {
                Some(RawValue(bytes)) => readings[at].2(column, bytes),
                None => column.add_null(),
            }
        }
        rows.end_row()?;
    }
    rows.finish()
}

pub async fn columns(address: Address) -> Result<Vec<(Option<String>, String, String)>> {
    let sql = "SELECT nullif(table_schema::text, current_schema()::text), table_name::text, column_name::text
        FROM information_schema.columns WHERE table_schema NOT IN ('pg_catalog', 'information_schema') ORDER BY ordinal_position";
    let rows = connect(address).await?.query(sql, &[]).await.map_err(|error| explain(error, None))?;
    rows.iter().map(|row| Ok((row.try_get(0)?, row.try_get(1)?, row.try_get(2)?))).collect()
}
