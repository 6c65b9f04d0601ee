//! Reads a query's rows from PostgreSQL.

use super::address::Address;
use super::binding::{ONLY_READS, ONLY_SINCE, bind_since};
use super::rows::{Cell, FetchedRows, Form};
use super::tls::Level;
use super::watching::{Warnings, read_in_time};
use crate::read::input::Input;
use crate::sql::request::FetchRequest;
use anyhow::{Result, anyhow};
use crossrec_base::time::{self, DAY, Millis};
use crossrec_base::{bad_input, require};
use datafusion::sql::sqlparser::dialect::PostgreSqlDialect;
use futures::TryStreamExt;
use itertools::Itertools;
use tokio_postgres::config::SslMode;
use tokio_postgres::error::{ErrorPosition, SqlState};
use tokio_postgres::types::{FromSql, Kind, Type};
use tokio_postgres::{AsyncMessage, Client, Config, Statement};
use tokio_postgres_rustls::MakeRustlsConnect;

/// What a URL may hold beside the parameters that MySQL has too. The client reads these as libpq does.
pub const PARAMETERS: &[&str] = &[
    "application_name",
    "channel_binding",
    "keepalives",
    "keepalives_idle",
    "keepalives_interval",
    "options",
    "target_session_attrs",
];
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

type ReadValue = fn(&[u8]) -> Cell;

fn whole_number(bytes: &[u8]) -> i64 {
    let sign = if bytes.first().is_some_and(|first| *first >= 0x80) { -1 } else { 0 };
    bytes.iter().fold(sign, |number, &byte| number << 8 | i64::from(byte))
}

/// A date has four bytes that count days, and a timestamp eight that count microseconds. Their extremes are infinite.
fn millis(raw: &[u8]) -> Millis {
    if raw.len() == 4 { EPOCH + whole_number(raw) * DAY } else { EPOCH + whole_number(raw).div_euclid(1000) }
}

fn event_time(raw: &[u8]) -> Cell<'_> {
    let largest = if raw.len() == 4 { i32::MAX.into() } else { i64::MAX };
    if [largest, -largest - 1].contains(&whole_number(raw)) { Cell::Null } else { Cell::Whole(millis(raw)) }
}

/// In a catalogue, infinity means "never" or "always", and the last and the first valid time mean the same.
fn catalogue_time(raw: &[u8]) -> Cell<'_> {
    Cell::Whole(millis(raw).clamp(time::VALID.start, time::VALID.end - 1))
}

/// The column's form, the SQL that converts it with `@` for the column, and how its values are then read.
/// The server spells out every type that has no plain binary form, so no type is unknown.
fn reading_of(kind: &Type, is_catalogue: bool) -> (Form, &'static str, ReadValue) {
    let bytes: ReadValue = |raw| Cell::bytes(raw);
    match *kind {
        Type::BOOL => (Form::Boolean, "@", |raw| Cell::Whole(whole_number(raw))),
        Type::INT2 | Type::INT4 | Type::INT8 => (Form::Signed, "@", |raw| Cell::Whole(whole_number(raw))),
        Type::FLOAT4 => (Form::Float32, "@", |raw| Cell::Float(f32::from_bits(whole_number(raw) as u32).into())),
        Type::FLOAT8 => (Form::Float64, "@", |raw| Cell::Float(f64::from_bits(whole_number(raw) as u64))),
        Type::NUMERIC | Type::MONEY => (Form::Json, "@::numeric::text", |raw| Cell::decimal(raw)),
        Type::TIMESTAMP | Type::TIMESTAMPTZ | Type::DATE if is_catalogue => (Form::Time, "@", catalogue_time),
        Type::TIMESTAMP | Type::TIMESTAMPTZ | Type::DATE => (Form::Time, "@", event_time),
        Type::BYTEA => (Form::Bytes, "@", bytes),
        // A cast to text would add /32 to an address.
        Type::INET => (Form::Text, "abbrev(@)", bytes),
        Type::JSON | Type::JSONB => (Form::Json, "@::jsonb::text", bytes),
        Type::MONEY_ARRAY => (Form::Json, "to_json(@::numeric[])::text", bytes),
        Type::RECORD | Type::RECORD_ARRAY => (Form::Json, "to_json(@)::text", bytes),
        _ => match kind.kind() {
            Kind::Domain(inner) => reading_of(inner, is_catalogue),
            Kind::Array(_) | Kind::Composite(_) => (Form::Json, "to_json(@)::text", bytes),
            _ => (Form::Text, "@::text", bytes),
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
async fn connect(address: &Address) -> Result<Client> {
    let mut settings = "application_name=crossrec keepalives_idle=60".to_owned();
    for (key, value) in &address.others {
        settings += &format!(" {key}='{}'", value.replace('\\', "\\\\").replace('\'', "\\'"));
    }
    let mut config: Config = settings.parse().map_err(|error| bad_input!("{:#}", anyhow::Error::new(error)))?;
    config.host(&address.host).port(address.port);
    if let Some(user) = &address.user {
        config.user(user);
    }
    if let Some(password) = &address.password {
        config.password(password);
    }
    if let Some(database) = &address.database {
        config.dbname(database);
    }
    config.ssl_mode(match address.security.level {
        Level::Disabled => SslMode::Disable,
        Level::Preferred => SslMode::Prefer,
        _ => SslMode::Require,
    });
    let connecting = async {
        let (client, mut connection) =
            config.connect(MakeRustlsConnect::new(address.security.client_config()?)).await?;
        let mut warnings = Warnings::new(address);
        tokio::spawn(async move {
            while let Some(Ok(message)) = std::future::poll_fn(|context| connection.poll_message(context)).await {
                if let AsyncMessage::Notice(notice) = message {
                    warnings.pass_on(notice.message());
                }
            }
        });
        // With fewer digits, the floats within an array would be rounded.
        let settings = "START TRANSACTION READ ONLY; SET LOCAL TIME ZONE 'UTC'; SET LOCAL extra_float_digits = 3";
        client.batch_execute(settings).await?;
        Ok(client)
    };
    address.connect_in_time(connecting).await
}

pub async fn fetch(address: &Address, sql: &str, request: &FetchRequest<'_>) -> Result<Input> {
    let client = connect(address).await?;
    let cancel = async {
        let tls = MakeRustlsConnect::new(address.security.client_config()?);
        Ok(client.cancel_token().cancel_query(tls).await?)
    };
    read_in_time(request.timeout, read(&client, sql, request), address.connect_in_time(cancel)).await
}

/// The query as the server accepts it. `$since` is a time, or seconds since 1970 if the query compares it with a number.
async fn prepare(client: &Client, sql: &str, as_time: &str, since: Millis) -> Result<(String, Statement)> {
    let (with_time, _) = bind_since(sql, &PostgreSqlDialect {}, as_time);
    client.batch_execute("SAVEPOINT unprepared").await.map_err(|error| explain(error, None))?;
    let error = match client.prepare(&with_time).await {
        Ok(statement) => return Ok((with_time, statement)),
        Err(error) => error,
    };
    let (with_seconds, _) = bind_since(sql, &PostgreSqlDialect {}, &format!("({})", since.div_euclid(1000)));
    if error.code() == Some(&SqlState::UNDEFINED_FUNCTION)
        && client.batch_execute("ROLLBACK TO unprepared").await.is_ok()
        && let Ok(statement) = client.prepare(&with_seconds).await
    {
        return Ok((with_seconds, statement));
    }
    Err(explain(error, Some(&with_time)))
}

async fn read(client: &Client, sql: &str, request: &FetchRequest<'_>) -> Result<Input> {
    let since = format!("'{}'::timestamptz", time::format(request.since_or_earliest()));
    let (_, has_since) = bind_since(sql, &PostgreSqlDialect {}, &since);
    let (sql, own) = prepare(client, sql, &since, request.since_or_earliest()).await?;
    require!(!own.columns().is_empty(), "{ONLY_READS}");
    require!(own.params().is_empty(), "{ONLY_SINCE}");
    let mut fields = Vec::new();
    let mut readers = Vec::new();
    let mut converted = Vec::new();
    let mut window = String::new();
    for (at, column) in own.columns().iter().enumerate() {
        let (form, conversion, reader) = reading_of(column.type_(), request.options.properties);
        fields.push(form.field(column.name()));
        readers.push(reader);
        converted.push(conversion.replace('@', &format!("c{at}")));
        if !has_since && form == Form::Time && request.window().is_some_and(|(name, _)| name == column.name()) {
            window = format!("WHERE c{at} >= {since} OR c{at} IS NULL OR c{at} = '-infinity'");
        }
    }
    let aliases = (0..fields.len()).map(|at| format!("c{at}")).join(", ");
    let whole = format!("SELECT {} FROM (\n{sql}\n) AS source({aliases}) {window}", converted.join(", "));
    // The query was good by itself, so only a statement that writes can fail as a part of this one.
    let statement = client.prepare(&whole).await.map_err(|error| explain(error, None).context(ONLY_READS))?;

    let mut rows = FetchedRows::new(fields, &request.resources.temp_dir)?;
    let stream = client.query_raw(&statement, std::iter::empty::<i64>()).await.map_err(|error| explain(error, None))?;
    let mut stream = std::pin::pin!(stream);
    while let Some(row) = stream.try_next().await.map_err(|error| explain(error, None))? {
        for (at, reader) in readers.iter().enumerate() {
            let value: Option<RawValue> = row.try_get(at)?;
            rows.add(at, value.map_or(Cell::Null, |RawValue(raw)| reader(raw)));
        }
        rows.end_row()?;
    }
    rows.finish()
}

pub async fn columns(address: &Address) -> Result<Vec<(Option<String>, String, String)>> {
    let sql = "SELECT nullif(table_schema::text, current_schema()::text), table_name::text, column_name::text
        FROM information_schema.columns WHERE table_schema NOT IN ('pg_catalog', 'information_schema') ORDER BY ordinal_position";
    let rows = connect(address).await?.query(sql, &[]).await.map_err(|error| explain(error, None))?;
    rows.iter().map(|row| Ok((row.try_get(0)?, row.try_get(1)?, row.try_get(2)?))).collect()
}
