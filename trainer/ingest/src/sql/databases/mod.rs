//! Hands a request to PostgreSQL's or to MySQL's client.

mod address;
mod binding;
mod mysql;
mod postgres;
mod rows;
mod tls;
mod watching;

use crate::read::input::Input;
use crate::sql::request::FetchRequest;
use crate::sql::urls::{fill_in, is_postgres};
use address::Address;
use anyhow::Result;
use std::collections::BTreeMap;
use std::path::Path;

fn address_of(url: &str, folder: &Path) -> Result<Address> {
    Address::parse(url, folder, if is_postgres(url) { postgres::PARAMETERS } else { mysql::PARAMETERS })
}

fn wait_for<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work)
}

pub fn fetch(url: &str, sql: &str, request: &FetchRequest) -> Result<Input> {
    let mut address = address_of(url, request.folder)?;
    address.connect_timeout = address.connect_timeout.min(request.timeout);
    if is_postgres(url) {
        wait_for(postgres::fetch(&address, sql, request))
    } else {
        wait_for(mysql::fetch(&address, sql, request))
    }
}

/// The columns of each table that the user may read. A table is known by its schema, unless that is the default, and its name.
pub fn list_columns(url: &str) -> Result<BTreeMap<Vec<String>, Vec<String>>> {
    let url = fill_in(url)?;
    let address = address_of(&url, Path::new(""))?;
    let found =
        if is_postgres(&url) { wait_for(postgres::columns(&address)) } else { wait_for(mysql::columns(&address)) };
    let mut tables = BTreeMap::<Vec<String>, Vec<String>>::new();
    for (schema, table, column) in found? {
        tables.entry(schema.into_iter().chain([table]).collect()).or_default().push(column);
    }
    Ok(tables)
}
