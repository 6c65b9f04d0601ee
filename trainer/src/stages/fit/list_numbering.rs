//! Numbers the lists of all of a model's tables, so that the fit can treat them alike.

use crossrec_schemas::model::blend::REVERSE;
use crossrec_schemas::signals::TOGETHER;
use serde::{Deserialize, Serialize};

/// Gives every list of a model one number, its key. The tables are `together`, each signal's, and then `reverse`.
#[derive(Serialize, Deserialize)]
pub struct ListNumbering {
    channels: Vec<String>,
    /// Each table's first key, and then the number of keys.
    first_keys: Vec<u32>,
    /// Each table has the row of each column here, unless its rows are the columns themselves.
    #[serde(skip)]
    pub rows_of_columns: Vec<Vec<u32>>,
}

impl ListNumbering {
    /// Each signal comes with its name, its number of rows, and the row of each column.
    pub fn new(columns: u32, items: u32, signals: impl Iterator<Item = (String, u32, Vec<u32>)>) -> Self {
        let tables = [(TOGETHER.to_owned(), columns, Vec::new())].into_iter().chain(signals);
        let mut numbering = Self { channels: Vec::new(), first_keys: vec![0], rows_of_columns: Vec::new() };
        for (name, rows, row_of_column) in tables.chain([(REVERSE.to_owned(), items, Vec::new())]) {
            numbering.first_keys.push(numbering.len() as u32 + rows);
            numbering.channels.push(name);
            numbering.rows_of_columns.push(row_of_column);
        }
        numbering
    }

    pub fn len(&self) -> usize {
        self.first_keys[self.first_keys.len() - 1] as usize
    }

    pub fn tables(&self) -> usize {
        self.channels.len()
    }

    /// The number of the table of `reverse`.
    pub fn reverse(&self) -> usize {
        self.tables() - 1
    }

    pub fn first_key(&self, table: usize) -> u32 {
        self.first_keys[table]
    }

    /// `again` has no table.
    pub fn table_of(&self, channel: &str) -> Option<usize> {
        self.channels.iter().position(|name| name == channel)
    }

    pub fn key(&self, table: usize, column: u32) -> Option<u32> {
        let row = self.rows_of_columns[table].get(column as usize).copied().unwrap_or(column);
        self.first_keys[table].checked_add(row).filter(|&key| key < self.first_keys[table + 1])
    }
}
