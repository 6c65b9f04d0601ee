//! The properties of a row's event: those that it brings as JSON, its rating, and the further columns that are kept.

use crate::cells::names::Role;
use crate::cells::numbers::{self, DecimalEvidence};
use crate::guess::columns::{self, Columns};
use crate::options::ReadOptions;
use crate::read::table::{Cells, Table};
use anyhow::{Context, Result};
use crossrec_base::error::quoted;
use crossrec_base::{json, refuse, require};
use itertools::Itertools;
use serde_json::Value;

struct KeptColumn {
    column: usize,
    /// The property's name as JSON.
    key: String,
    /// The decimal mark, if text in this column may be a number.
    mark: Option<char>,
    is_rating: bool,
}

pub struct EventProperties {
    given: Option<usize>,
    kept: Vec<KeptColumn>,
}

fn decimal_evidence(table: &Table, column: usize) -> DecimalEvidence {
    let sample = table.sample();
    let texts = sample.column(column);
    let mut evidence = DecimalEvidence::default();
    for row in (0..sample.rows.len()).filter(|&row| texts.has(row) && !texts.is_typed(row)) {
        evidence.add(sample.rows.lines.value(row), numbers::split_currency(texts.text(row)).0);
    }
    evidence
}

/// The columns to keep, with their names as properties. `selected` are those that a query has asked for by name.
fn further_columns(
    table: &Table,
    roles: &Columns,
    options: &ReadOptions,
    selected: &[String],
) -> Result<Vec<(usize, String)>> {
    let by_flag = |(wanted, name): (&str, Option<&str>)| {
        let column = columns::by_flag(table, "--keep", wanted)?;
        Ok((column, name.map_or_else(|| table.flag_name(column), str::to_owned)))
    };
    if !options.keep.is_empty() {
        return options.kept().map(by_flag).collect();
    }
    let is_spent = |role: &Role| *role < Role::Title || [Role::Status, Role::Cancellation].contains(role);
    let spent = roles
        .iter()
        .filter(|(role, _)| is_spent(role))
        .flat_map(|(_, own)| own)
        .map(|&column| table.flag_name(column))
        .collect_vec();
    let is_free = |name: &String| spent.iter().all(|used| used != name && !used.starts_with(&format!("{name}.")));
    let by_name =
        table.names().iter().cloned().enumerate().filter(|(_, name)| selected.contains(name) && is_free(name));
    let usual = [Role::Quantity, Role::Price].into_iter().filter_map(|role| Some((roles.get(&role)?[0], role.word())));
    Ok(by_name.chain(usual).unique_by(|(column, _)| *column).collect())
}

impl EventProperties {
    pub fn new(
        table: &Table,
        roles: &Columns,
        options: &ReadOptions,
        rating_property: &str,
        selected: &[String],
    ) -> Result<Self> {
        let delimiter = table.shape.delimiter.as_deref();
        let mut kept = Vec::new();
        if let Some(&[column, ..]) = roles.get(&Role::Rating).map(Vec::as_slice) {
            let mark =
                decimal_evidence(table, column).mark(options.decimal.as_deref(), delimiter).context("the ratings")?;
            kept.push(KeptColumn {
                column,
                key: Value::from(rating_property).to_string(),
                mark: Some(mark),
                is_rating: true,
            });
        }
        for (column, name) in further_columns(table, roles, options, selected)? {
            // A number that could be read in two ways stays text.
            let mark = decimal_evidence(table, column).mark(options.decimal.as_deref(), delimiter).ok();
            let mark = if table.shape.is_typed { None } else { mark };
            kept.push(KeptColumn { column, key: Value::from(name).to_string(), mark, is_rating: false });
        }
        Ok(Self { given: roles.get(&Role::Properties).map(|own| own[0]), kept })
    }

    pub fn columns(&self) -> impl Iterator<Item = usize> {
        self.kept.iter().map(|kept| kept.column)
    }

    /// Writes the properties as JSON, or nothing without any. Returns whether they hold JSON that is still unchecked.
    #[inline]
    pub fn write(&self, cells: &Cells, row: usize, out: &mut Vec<u8>) -> Result<bool> {
        let mut is_unchecked = false;
        out.clear();
        if let Some(column) = self.given
            && let given = cells.column(column).read(row)?.trim()
            && !["", "{}", "null"].contains(&given)
        {
            require!(
                given.starts_with('{') && given.ends_with('}'),
                "properties: {} is not a JSON object",
                quoted(given)
            );
            let entries = given[1..given.len() - 1].trim();
            out.extend([b'{'].into_iter().take(entries.len()).chain(entries.bytes()));
            is_unchecked = true;
        }
        for KeptColumn { column, key, mark, is_rating } in &self.kept {
            let texts = cells.column(*column);
            let text = texts.read(row)?;
            if text.is_empty() {
                continue;
            }
            out.push(if out.is_empty() { b'{' } else { b',' });
            out.extend_from_slice(key.as_bytes());
            out.push(b':');
            let plain = || text.parse().ok().filter(|number: &f64| number.is_finite());
            let number = match mark {
                Some(mark) if !texts.is_typed(row) => numbers::parse(numbers::split_currency(text).0, *mark),
                _ => None,
            };
            match if *is_rating { number.or_else(plain) } else { number } {
                Some(number) => serde_json::to_writer(&mut *out, &numbers::to_json(number))?,
                None if *is_rating => refuse!("the rating {} is not a number; see --decimal", quoted(text)),
                None if texts.is_typed(row) => {
                    is_unchecked |= text.starts_with(['[', '{']);
                    out.extend_from_slice(text.as_bytes());
                }
                None => serde_json::to_writer(&mut *out, text)?,
            }
        }
        if !out.is_empty() {
            out.push(b'}');
        }
        Ok(is_unchecked)
    }
}

pub fn parse(properties: Option<&str>) -> Result<serde_json::Map<String, Value>> {
    let value = json::parse(properties.unwrap_or("{}").as_bytes()).context("properties")?;
    Ok(serde_json::from_value(value)?)
}
