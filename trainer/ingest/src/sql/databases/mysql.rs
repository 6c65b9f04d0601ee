//! Reads a query's rows from MySQL or MariaDB.

use super::address::{Address, in_time};
use super::binding::{ONLY_READS, bind_since};
use super::rows::{ColumnBuilder, FetchedRows, Form};
use super::tls::Level;
use crate::read::input::Input;
use crate::sql::request::FetchRequest;
use crate::sql::urls::quote_for;
use anyhow::{Result, anyhow};
use chrono::{DateTime, Datelike, NaiveDate, Timelike};
use crossrec_base::time::Millis;
use crossrec_base::{bad_input, require};
use datafusion::sql::sqlparser::dialect::MySqlDialect;
use itertools::Itertools;
use mysql_async::consts::ColumnType::*;
use mysql_async::prelude::Queryable;
use mysql_async::{Conn, DriverError, Error, OptsBuilder, SslOpts, Value};

const BINARY_CHARSET: u16 = 63;
/// The errors that say nothing about the query: a full disk, memory, a shutdown, locks, and a killed or slow query.
const SERVER_FAILURES: [u16; 13] = [1021, 1037, 1038, 1041, 1053, 1114, 1205, 1213, 1226, 1317, 1927, 1969, 3024];

type AddMysqlValue = fn(&mut ColumnBuilder, &Value);

fn add_plain(column: &mut ColumnBuilder, value: &Value) {
    match *value {
        Value::NULL => column.add_null(),
        Value::Bytes(ref bytes) => column.add_bytes(bytes),
        Value::Int(number) => column.add_shown(number),
        Value::UInt(number) => column.add_shown(number),
        Value::Float(number) => column.add_shown(number),
        Value::Double(number) => column.add_shown(number),
        // MySQL writes a missing time as 0000-00-00.
        Value::Date(year, month, day, hour, minute, second, micros) => {
            let date = NaiveDate::from_ymd_opt(year.into(), month.into(), day.into());
            let time = date.and_then(|date| date.and_hms_micro_opt(hour.into(), minute.into(), second.into(), micros));
            column.add_time(time.map(|time| time.and_utc().timestamp_millis()));
        }
        Value::Time(_, days, hours, minutes, seconds, _) => {
            column.add_shown(format_args!("{:02}:{minutes:02}:{seconds:02}", 24 * days + u32::from(hours)));
        }
    }
}

fn add_truth(column: &mut ColumnBuilder, value: &Value) {
    match value {
        Value::Int(number @ (0 | 1)) => column.add_shown(*number == 1),
        Value::UInt(number @ (0 | 1)) => column.add_shown(*number == 1),
        Value::Bytes(bits) => column.add_shown(bits[..] != [0]),
        other => add_plain(column, other),
    }
}

/// MySQL's BOOLEAN is TINYINT(1). It counts as a truth in a catalogue, and as a number where it may be a rating.
fn reading_of(column: &mysql_async::Column, is_catalogue: bool) -> (Form, AddMysqlValue) {
    match column.column_type() {
        MYSQL_TYPE_TINY | MYSQL_TYPE_BIT if column.column_length() == 1 && is_catalogue => (Form::Json, add_truth),
        MYSQL_TYPE_BIT => (Form::Json, |column, value| match value {
            Value::Bytes(bits) => {
                column.add_shown(bits.iter().fold(0u64, |number, &byte| number << 8 | u64::from(byte)))
            }
            other => add_plain(column, other),
        }),
        MYSQL_TYPE_DECIMAL | MYSQL_TYPE_NEWDECIMAL => (Form::Json, |column, value| match value {
            Value::Bytes(digits) => column.add_decimal(digits),
            other => add_plain(column, other),
        }),
        MYSQL_TYPE_TIMESTAMP | MYSQL_TYPE_DATETIME | MYSQL_TYPE_DATE | MYSQL_TYPE_NEWDATE => (Form::Time, add_plain),
        MYSQL_TYPE_TIME => (Form::Text, add_plain),
        kind if kind == MYSQL_TYPE_JSON || kind.is_numeric_type() => (Form::Json, add_plain),
        _ if column.character_set() == BINARY_CHARSET => (Form::Bytes, add_plain),
        _ => (Form::Text, add_plain),
    }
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

/// The first name of a certificate that was refused only because it is for other hosts.
fn certified_name(error: &Error) -> Option<String> {
    Some(error.to_string().split_once("DnsName(\"")?.1.split_once('"')?.0.replace('*', "any"))
}

/// The connection is within a read-only transaction, and gives its times in UTC.
async fn connect(mut address: Address) -> Result<Conn> {
    let socket = address.others.remove("socket");
    address.others.remove("charset");
    address.require_no_others()?;
    let level = address.security.level;
    let authorities = address.security.authorities.iter();
    let tls = SslOpts::default()
        .with_root_certs(authorities.map(|certificate| certificate.to_vec().into()).collect())
        .with_disable_built_in_roots(level >= Level::VerifyAuthority)
        .with_danger_accept_invalid_certs(level < Level::VerifyAuthority)
        .with_danger_skip_domain_validation(level < Level::VerifyName);
    let plain = OptsBuilder::default().ip_or_hostname(&address.host).tcp_port(address.port).prefer_socket(false);
    let plain = plain.user(address.user.clone()).pass(address.password.clone()).db_name(address.database.clone());
    let wants_tls = level > Level::Preferred || (level == Level::Preferred && socket.is_none());
    let plain = plain.socket(socket);
    let connecting = async {
        let mut connection = match Conn::new(plain.clone().ssl_opts(wants_tls.then_some(tls.clone()))).await {
            Err(Error::Driver(DriverError::NoClientSslFlagFromServer) | Error::Io(_)) if level == Level::Preferred => {
                Conn::new(plain).await?
            }
            // The client checks the name even when it is told not to, so it is given the one that the certificate has.
            Err(error) if level == Level::VerifyAuthority => {
                let name = certified_name(&error).ok_or(error)?;
                Conn::new(plain.ssl_opts(tls.with_danger_tls_hostname_override(Some(name)))).await?
            }
            connection => connection?,
        };
        // A statement such as DROP would end a transaction, so the whole session is read-only too.
        for setting in ["SET time_zone = '+00:00'", "SET SESSION TRANSACTION READ ONLY", "START TRANSACTION READ ONLY"]
        {
            connection.query_drop(setting).await?;
        }
        Ok(connection)
    };
    in_time(&address, connecting).await
}

fn value_of(time: Millis) -> Value {
    let time = DateTime::from_timestamp_millis(time).unwrap_or_default();
    let [month, day, hour, minute, second] =
        [time.month(), time.day(), time.hour(), time.minute(), time.second()].map(|part| part as u8);
    Value::Date(time.year() as u16, month, day, hour, minute, second, time.timestamp_subsec_micros())
}

pub async fn fetch(address: Address, sql: &str, request: &FetchRequest<'_>) -> Result<Input> {
    let mut connection = connect(address).await?;
    let (sql, uses) = bind_since(sql, &MySqlDialect {}, "?");
    let mut statement = connection.prep(sql.as_str()).await.map_err(explain)?;
    require!(!statement.columns().is_empty(), "{ONLY_READS}");
    require!(usize::from(statement.num_params()) == uses, "the only parameter that the SQL can use is $since");
    let is_time = |name: &str| {
        statement.columns().iter().any(|column| column.name_str() == name && reading_of(column, false).0 == Form::Time)
    };
    if let Some((name, _)) = request.window().filter(|(name, _)| uses == 0 && is_time(name)) {
        let name = quote_for("mysql://", name);
        let windowed = format!("SELECT * FROM (\n{sql}\n) AS source WHERE {name} >= ? OR {name} IS NULL");
        // Not every query may be a part of another, and the window only saves work.
        statement = connection.prep(windowed).await.unwrap_or(statement);
    }
    let since = vec![value_of(request.since_or_earliest()); statement.num_params().into()];
    let mut result = connection.exec_iter(&statement, since).await.map_err(explain)?;
    let readings =
        result.columns_ref().iter().map(|column| reading_of(column, request.options.properties)).collect_vec();
    let forms =
        result.columns_ref().iter().zip(&readings).map(|(column, reading)| (column.name_str().into_owned(), reading.0));
    let mut rows = FetchedRows::new(forms.collect(), &request.resources.temp_dir)?;
    while let Some(row) = result.next().await.map_err(explain)? {
        for (at, column) in rows.columns.iter_mut().enumerate() {
            readings[at].1(column, row.as_ref(at).unwrap_or(&Value::NULL));
        }
        rows.end_row()?;
    }
    drop(result);
    // All rows are here, so it does not matter whether the server hears the goodbye.
    let _ = connection.disconnect().await;
    rows.finish()
}

pub async fn columns(address: Address) -> Result<Vec<(Option<String>, String, String)>> {
    let sql = "SELECT NULL, table_name, column_name FROM information_schema.columns
        WHERE table_schema = database() ORDER BY ordinal_position";
    connect(address).await?.query(sql).await.map_err(explain)
}
