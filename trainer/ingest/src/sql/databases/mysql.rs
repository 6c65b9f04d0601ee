//! Reads a query's rows from MySQL or MariaDB.

use super::address::Address;
use super::binding::{ONLY_READS, ONLY_SINCE, bind_since};
use super::rows::{Cell, FetchedRows, Form};
use super::tls::Level;
use super::watching::{Warnings, read_in_time};
use crate::read::input::Input;
use crate::sql::request::FetchRequest;
use crate::sql::urls::quote_for;
use anyhow::{Result, anyhow};
use chrono::NaiveDate;
use crossrec_base::{bad_input, require, time};
use datafusion::sql::sqlparser::dialect::MySqlDialect;
use itertools::Itertools;
use mysql_async::consts::ColumnFlags;
use mysql_async::consts::ColumnType::*;
use mysql_async::prelude::Queryable;
use mysql_async::{Column, Conn, DriverError, Error, OptsBuilder, Row, SslOpts, Value};

/// What a URL may hold beside the parameters that PostgreSQL has too.
pub const PARAMETERS: &[&str] = &["socket"];
const BINARY_CHARSET: u16 = 63;
/// The errors that say nothing about the query: a full disk, memory, a shutdown, locks, and a killed or slow query.
const SERVER_FAILURES: [u16; 13] = [1021, 1037, 1038, 1041, 1053, 1114, 1205, 1213, 1226, 1317, 1927, 1969, 3024];
const SESSION_SETTINGS: [&str; 4] = [
    "SET time_zone = '+00:00'",
    // The server's own limits would cut a list or the result short.
    "SET group_concat_max_len = 1073741824, sql_select_limit = 18446744073709551615",
    // A statement such as DROP would end a transaction, so the whole session is read-only too.
    "SET SESSION TRANSACTION READ ONLY",
    "START TRANSACTION READ ONLY",
];

type ReadValue = fn(&Value) -> Cell;

fn plain(value: &Value) -> Cell<'_> {
    match *value {
        // MySQL writes a missing time as 0000-00-00.
        Value::NULL | Value::Date(0, 0, 0, ..) => Cell::Null,
        Value::Bytes(ref bytes) => Cell::bytes(bytes),
        Value::Int(number) => Cell::Whole(number),
        Value::UInt(number) => Cell::Whole(number.cast_signed()),
        Value::Float(number) => Cell::Float(number.into()),
        Value::Double(number) => Cell::Float(number),
        // An unknown month or day is written as zero.
        Value::Date(year, month, day, hour, minute, second, micros) => {
            let date = NaiveDate::from_ymd_opt(year.into(), month.max(1).into(), day.max(1).into());
            let time = date.and_then(|date| date.and_hms_micro_opt(hour.into(), minute.into(), second.into(), micros));
            time.map_or(Cell::Null, |time| Cell::Whole(time.and_utc().timestamp_millis()))
        }
        Value::Time(is_negative, days, hours, minutes, seconds, micros) => {
            let sign = if is_negative { "-" } else { "" };
            let text = format!("{sign}{:02}:{minutes:02}:{seconds:02}.{micros:06}", 24 * days + u32::from(hours));
            Cell::text(text.trim_end_matches('0').trim_end_matches('.').to_owned())
        }
    }
}

/// MySQL stores some bytes that are no UTF-8, such as half of a surrogate pair. One such text must not stop a sync.
fn text(value: &Value) -> Cell<'_> {
    match value {
        Value::Bytes(bytes) if std::str::from_utf8(bytes).is_err() => Cell::text(String::from_utf8_lossy(bytes).into()),
        other => plain(other),
    }
}

fn bits(value: &Value) -> Cell<'_> {
    let Value::Bytes(bytes) = value else { return plain(value) };
    Cell::Whole(bytes.iter().fold(0, |number, &byte| number << 8 | i64::from(byte)))
}

fn decimal(value: &Value) -> Cell<'_> {
    if let Value::Bytes(digits) = value { Cell::decimal(digits) } else { plain(value) }
}

/// A TINYINT(1) may hold other numbers than 0 and 1, and those stay numbers.
fn truth(value: &Value) -> Cell<'_> {
    match plain(value) {
        Cell::Whole(number @ (0 | 1)) => Cell::text((number == 1).to_string()),
        Cell::Whole(number) => Cell::text(number.to_string()),
        other => other,
    }
}

/// MySQL's BOOLEAN is TINYINT(1). It counts as a truth in a catalogue, and as a number where it may be a rating.
fn reading_of(column: &Column, is_catalogue: bool) -> (Form, ReadValue) {
    let is_truth = column.column_length() == 1 && is_catalogue;
    match column.column_type() {
        MYSQL_TYPE_TINY if is_truth => (Form::Json, truth),
        MYSQL_TYPE_BIT if is_truth => (Form::Boolean, bits),
        MYSQL_TYPE_BIT => (Form::Unsigned, bits),
        MYSQL_TYPE_DECIMAL | MYSQL_TYPE_NEWDECIMAL => (Form::Json, decimal),
        MYSQL_TYPE_FLOAT => (Form::Float32, plain),
        MYSQL_TYPE_DOUBLE => (Form::Float64, plain),
        MYSQL_TYPE_LONGLONG if column.flags().contains(ColumnFlags::UNSIGNED_FLAG) => (Form::Unsigned, plain),
        MYSQL_TYPE_TINY | MYSQL_TYPE_SHORT | MYSQL_TYPE_INT24 | MYSQL_TYPE_LONG | MYSQL_TYPE_LONGLONG
        | MYSQL_TYPE_YEAR => (Form::Signed, plain),
        MYSQL_TYPE_TIMESTAMP | MYSQL_TYPE_DATETIME | MYSQL_TYPE_DATE | MYSQL_TYPE_NEWDATE => (Form::Time, plain),
        MYSQL_TYPE_TIME => (Form::Text, plain),
        MYSQL_TYPE_JSON => (Form::Json, text),
        _ if column.character_set() != BINARY_CHARSET => (Form::Text, text),
        MYSQL_TYPE_STRING if column.column_length() == 16 => (Form::Uuid, plain),
        _ => (Form::Bytes, plain),
    }
}

/// The names of the columns of text that hold JSON. MariaDB tells only clients that ask for its extended metadata, and
/// ours cannot. But its JSON_ARRAY puts text in quotes and JSON not, which a query over no rows shows.
async fn json_among(texts: Vec<String>, sql: &str, connection: &mut Conn) -> Result<Vec<String>> {
    let is_mariadb = connection.query_first("SELECT VERSION() LIKE '%MariaDB%'").await.map_err(explain)?;
    if texts.is_empty() || is_mariadb != Some(true) {
        return Ok(Vec::new());
    }
    let columns = texts.iter().map(|name| quote_for("mysql://", name));
    let probes =
        columns.map(|column| format!("JSON_ARRAY(COALESCE(source.{column}, JSON_ARRAY())) = '[[]]'")).join(", ");
    let no_rows = format!("SELECT * FROM (\n{sql}\n) AS whole LIMIT 0");
    let probes = format!("SELECT {probes} FROM (SELECT 1) AS one LEFT JOIN ({no_rows}) AS source ON TRUE");
    // Not every query may be a part of another.
    let Ok(Some(answers)) = connection.query_first::<Row, _>(probes).await else { return Ok(Vec::new()) };
    let is_json = |at: usize| matches!(answers.get_opt(at), Some(Ok(true)));
    Ok(texts.into_iter().enumerate().filter_map(|(at, name)| is_json(at).then_some(name)).collect())
}

fn explain(error: Error) -> anyhow::Error {
    match error {
        Error::Server(own) if SERVER_FAILURES.contains(&own.code) || own.state.starts_with("08") => {
            anyhow!("the database says: {}", own.message)
        }
        Error::Server(own) => bad_input!("the database says: {}", own.message),
        other => anyhow!(other).context("the connection failed"),
    }
}

/// The connection is within a read-only transaction, and gives its times in UTC.
async fn connect(address: &Address) -> Result<Conn> {
    let socket = address.others.get("socket");
    let level = address.security.level;
    require!(socket.is_none() || level <= Level::Preferred, "a socket is not encrypted; leave out socket or sslmode");
    let authorities = &address.security.authorities;
    let tls = SslOpts::default()
        .with_root_certs(authorities.iter().map(|certificate| certificate.to_vec().into()).collect())
        .with_disable_built_in_roots(!authorities.is_empty())
        .with_danger_accept_invalid_certs(authorities.is_empty())
        .with_danger_skip_domain_validation(level < Level::VerifyName);
    let plain = OptsBuilder::default().ip_or_hostname(&address.host).tcp_port(address.port).prefer_socket(false);
    let plain = plain.user(address.user.clone()).pass(address.password.clone()).db_name(address.database.clone());
    let plain = plain.socket(socket);
    let wants_tls = level > Level::Disabled && socket.is_none();
    let connecting = async {
        let mut connection = match Conn::new(plain.clone().ssl_opts(wants_tls.then_some(tls.clone()))).await {
            Err(Error::Driver(DriverError::NoClientSslFlagFromServer)) if level == Level::Preferred => {
                Conn::new(plain).await?
            }
            // The client forgives a wrong name only if the error's text holds this word, and that text quotes the name
            // that was expected. The authority is checked first, and its errors quote no name.
            Err(Error::Io(_)) if !authorities.is_empty() && level < Level::VerifyName => {
                Conn::new(plain.ssl_opts(tls.with_danger_tls_hostname_override(Some("NotValidForName")))).await?
            }
            connection => connection?,
        };
        for setting in SESSION_SETTINGS {
            connection.query_drop(setting).await?;
        }
        Ok(connection)
    };
    address.connect_in_time(connecting).await
}

pub async fn fetch(address: &Address, sql: &str, request: &FetchRequest<'_>) -> Result<Input> {
    let connection = connect(address).await?;
    let kill = format!("KILL {}", connection.id());
    let cancel = address.connect_in_time(async { Ok(connect(address).await?.query_drop(kill).await?) });
    read_in_time(request.timeout, read(connection, sql, request, Warnings::new(address)), cancel).await
}

async fn read(mut connection: Conn, sql: &str, request: &FetchRequest<'_>, mut warnings: Warnings) -> Result<Input> {
    // As text, it is a time beside a time. Beside a number it counts as its year, so no time in seconds is left out.
    let since = format!("'{}'", time::format(request.since_or_earliest()).replace('T', " ").replace('Z', ""));
    let (sql, has_since) = bind_since(sql, &MySqlDialect {}, &since);
    let mut statement = connection.prep(sql.as_str()).await.map_err(explain)?;
    require!(!statement.columns().is_empty(), "{ONLY_READS}");
    require!(statement.num_params() == 0, "{ONLY_SINCE}");
    let names_of = |form: Form| {
        let columns = statement.columns();
        let columns = columns.iter().filter(|column| reading_of(column, false).0 == form);
        columns.map(|column| column.name_str().into_owned()).collect_vec()
    };
    let json = json_among(names_of(Form::Text), &sql, &mut connection).await?;
    if let Some((name, _)) = request.window()
        && !has_since
        && names_of(Form::Time).iter().any(|time| time == name)
    {
        let name = quote_for("mysql://", name);
        // A zero date is no time either, and is all that lies before the first TIMESTAMP.
        let window = format!("{name} >= {since} OR {name} IS NULL OR {name} < '1970-01-01 00:00:01'");
        // Not every query may be a part of another, and the window only saves work.
        statement =
            connection.prep(format!("SELECT * FROM (\n{sql}\n) AS source WHERE {window}")).await.unwrap_or(statement);
    }
    let mut result = connection.exec_iter(&statement, ()).await.map_err(explain)?;
    let mut fields = Vec::new();
    let mut readers = Vec::new();
    for column in result.columns_ref() {
        let name = column.name_str().into_owned();
        let (form, reader) = reading_of(column, request.options.properties);
        fields.push(if json.contains(&name) { Form::Json } else { form }.field(&name));
        readers.push(reader);
    }
    let mut rows = FetchedRows::new(fields, &request.resources.temp_dir)?;
    while let Some(row) = result.next().await.map_err(explain)? {
        for (at, reader) in readers.iter().enumerate() {
            rows.add(at, row.as_ref(at).map_or(Cell::Null, reader));
        }
        rows.end_row()?;
    }
    drop(result);
    if connection.get_warnings() > 0 {
        for (_, _, warning) in connection.query::<(Value, Value, Vec<u8>), _>("SHOW WARNINGS").await.map_err(explain)? {
            let mut warning = String::from_utf8_lossy(&warning).into_owned();
            if warning.contains(&since) {
                warning += ". If $since is compared with a number, all rows are read; for seconds, write UNIX_TIMESTAMP($since)";
            }
            warnings.pass_on(&warning);
        }
    }
    // All rows are here, so it does not matter whether the server hears the goodbye.
    let _ = connection.disconnect().await;
    rows.finish()
}

pub async fn columns(address: &Address) -> Result<Vec<(Option<String>, String, String)>> {
    let sql = "SELECT NULL, table_name, column_name FROM information_schema.columns
        WHERE table_schema = database() ORDER BY ordinal_position";
    connect(address).await?.query(sql).await.map_err(explain)
}
