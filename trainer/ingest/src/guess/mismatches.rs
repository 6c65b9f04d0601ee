//! Notices that the column which was taken for the user or the item is the wrong one, or is not enough.

use super::columns::{self, Columns};
use super::line_numbers::drop_line_numbers;
use crate::cells::bracketed;
use crate::cells::names::{Role, is_placeholder};
use crate::cells::texts::leaves;
use crate::options::shell_word;
use crate::read::table::{Cells, Table};
use crate::report::Mismatch;
use crossrec_base::error::quoted;
use crossrec_base::terminal::count;
use foldhash::HashMap;
use itertools::Itertools;
use std::collections::BTreeMap;

/// For a column of items whose cells each seem to hold a whole order.
pub fn several_items_in_a_cell(table: &Table, column: usize) -> Option<Mismatch> {
    let sample = table.sample();
    let texts = sample.column(column);
    let cells = texts.iter().enumerate().filter(|(row, text)| !text.is_empty() && !texts.is_typed(*row));
    let cells = cells.map(|(_, text)| text).collect_vec();
    let is_record = |text: &&str| {
        let labelled = text.split([',', '|', ';', '\n']).filter(|part| part.contains([':', '='])).count();
        labelled >= 3 || text.starts_with("{\"") || text.starts_with("[{") || bracketed::list(text).is_some()
    };
    // The parts of a title keep their places, and the items of orders do not.
    let is_listed_by = |separator: char| {
        let mut places = HashMap::<&str, Vec<usize>>::default();
        for (place, part) in cells.iter().flat_map(|text| text.split(separator).enumerate()) {
            places.entry(part.trim()).or_default().push(place);
        }
        let wandering = places.values().filter(|places| !places.iter().all_equal()).count();
        let lengths = cells.iter().map(|text| text.split(separator).count());
        wandering >= 3 && 5 * wandering >= places.len() && !lengths.into_iter().all_equal()
    };
    let example = match cells.iter().copied().filter(is_record).collect_vec() {
        records if 2 * records.len() > cells.len() => records[0],
        _ => {
            let separator = ['|', ';', ','].into_iter().find(|&separator| is_listed_by(separator))?;
            cells.iter().find(|text| text.contains(separator))?
        }
    };
    let message = format!(
        "{} seems to hold several items or fields in one cell, such as {}, and no flag takes that apart. A source's SQL does, with string_to_array or json_get_array, and unnest",
        table.name(column),
        quoted(example)
    );
    Some(Mismatch { message, role: Role::Item, better: Vec::new() })
}

/// The columns that could stand in for an empty user or item, from the likeliest down.
pub struct Spares(BTreeMap<Role, Vec<usize>>);

/// Counts the rows that each spare column would keep.
#[derive(Default)]
pub struct Rescued(BTreeMap<(Role, usize), u64>);

impl Rescued {
    pub fn add(&mut self, other: Self) {
        other.0.into_iter().for_each(|(spare, rows)| *self.0.entry(spare).or_default() += rows);
    }
}

impl Spares {
    pub fn new(table: &Table, columns: &Columns) -> Self {
        let is_free = |column: usize| !columns.range(..Role::Title).any(|(_, taken)| taken.contains(&column));
        let users = columns::ranked(table, Role::User, is_free).concat();
        let mut items = [columns::ranked(table, Role::Item, is_free), vec![columns[&Role::Item].clone()]].concat();
        drop_line_numbers(table, &mut items);
        // A page view has a title too, so only a flat table's title names a product.
        let is_flat = !columns[&Role::Item].iter().any(|&column| table.is_nested(column));
        let titles = if is_flat { columns.get(&Role::Title).cloned().unwrap_or_default() } else { Vec::new() };
        let items = items.concat().into_iter().chain(titles).filter(|&column| is_free(column)).unique().collect();
        Self([(Role::User, users), (Role::Item, items)].into())
    }

    pub fn columns(&self) -> impl Iterator<Item = usize> {
        self.0.values().flatten().copied()
    }

    /// Notes a row that lacks its user or its item. Returns whether a spare column has one.
    pub fn note(&self, role: Role, cells: &Cells, row: usize, rescued: &mut Rescued) -> bool {
        let is_real = |json: &&str| !is_placeholder(json.trim_matches('"'));
        let found = self.0[&role].iter().find(|&&column| leaves(cells.column(column).text(row)).iter().any(is_real));
        found.inspect(|&&column| *rescued.0.entry((role, column)).or_default() += 1).is_some()
    }

    pub fn mismatches(&self, rescued: &Rescued, table: &Table, columns: &Columns) -> Vec<Mismatch> {
        let of_role = |(&role, spares): (&Role, &Vec<usize>)| {
            let used = spares.iter().copied().filter(|&column| rescued.0.contains_key(&(role, column))).collect_vec();
            let own = &columns[&role];
            let rows = used.iter().map(|&column| rescued.0[&(role, column)]).sum::<u64>();
            let sample = table.sample();
            let filled = |column: usize| sample.column(column).iter().filter(|text| !text.is_empty()).count();
            // One column that is always filled gives each item one id, where a mix of two would give it two.
            let replaces = used.len() == 1
                && filled(used[0]) == sample.rows.len()
                && own.iter().all(|&column| 2 * filled(column) <= sample.rows.len());
            let kept = if replaces { &[] } else { &own[..] };
            let better = kept.iter().chain(&used).map(|&column| table.flag_name(column)).collect_vec();
            let message = format!(
                "{} rows have no {} in {}, and have one in {}; {} {} keeps them",
                count(rows),
                role.word(),
                table.name(own[0]),
                table.name(*used.first()?),
                role.flag(),
                shell_word(&better.join(","))
            );
            Some(Mismatch { message, role, better })
        };
        self.0.iter().filter_map(of_role).collect()
    }
}
