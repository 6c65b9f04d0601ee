//! Tells the rows that a table itself marks as returned, cancelled or unpaid.

use super::columns::{Columns, is_order_status};
use crate::cells::conditions::condition;
use crate::cells::names::{Meaning, Role, is_yes};
use crate::cells::sales::{self, Sale};
use crate::options::{ReadOptions, shell_word};
use crate::read::table::{Cells, Table};
use anyhow::Result;
use crossrec_base::error::quoted;
use crossrec_base::refuse;
use foldhash::HashMap;

/// The cell that says that a row is no sale.
pub struct Unsold<'a> {
    pub sale: Sale,
    pub role: Role,
    pub column: usize,
    pub text: &'a str,
}

#[derive(Default)]
pub struct SaleColumns {
    quantity: Option<usize>,
    cancellation: Option<usize>,
    /// A column that is surely an order's status comes with its name, and must hold only known ones.
    statuses: Vec<(usize, Option<String>)>,
    sold: Vec<String>,
}

/// What the words that have come so far mean.
#[derive(Default)]
pub struct KnownWords<'a> {
    statuses: HashMap<&'a str, Option<Sale>>,
    may_be_sale: HashMap<&'a str, bool>,
}

impl SaleColumns {
    pub fn new(table: &Table, columns: &Columns, options: &ReadOptions) -> Self {
        if options.keep_unsold {
            return Self::default();
        }
        let first = |role: Role| columns.get(&role).map(|columns| columns[0]);
        let status = |&column: &usize| (column, is_order_status(table, column).then(|| table.flag_name(column)));
        Self {
            quantity: first(Role::Quantity),
            cancellation: first(Role::Cancellation),
            statuses: columns.get(&Role::Status).into_iter().flatten().map(status).collect(),
            sold: options.sold.iter().map(|status| status.trim().to_lowercase()).collect(),
        }
    }

    /// An unknown status is an error, since either guess could spoil the model unnoticed.
    #[inline]
    pub fn judge<'a>(
        &self,
        cells: &'a Cells,
        row: usize,
        event: &'a str,
        known: &mut KnownWords<'a>,
    ) -> Result<Option<Unsold<'a>>> {
        let says = |column: Option<usize>, role: Role, is_undone: fn(&str) -> bool| {
            let text = cells.column(column?).text(row);
            is_undone(text).then_some(Unsold { sale: Sale::Undone, role, column: column?, text })
        };
        let is_marked = |text: &str| !text.is_empty() && is_yes(text) != Some(false) && !text.starts_with("0000");
        let mut found = says(self.quantity, Role::Quantity, sales::is_return);
        let mut unknown = None;
        for (column, name) in &self.statuses {
            let text = cells.column(*column).text(row).trim();
            let is_sold = || text.is_empty() || self.sold.contains(&text.to_lowercase());
            match *known
                .statuses
                .entry(text)
                .or_insert_with(|| if is_sold() { Some(Sale::Made) } else { sales::of_status(text) })
            {
                Some(Sale::Made) => {}
                Some(sale) => found = found.or(Some(Unsold { sale, role: Role::Status, column: *column, text })),
                None => unknown = unknown.or(name.as_ref().map(|name| (name, text))),
            }
        }
        found = found.or_else(|| says(self.cancellation, Role::Cancellation, is_marked));
        // A cart may well be unpaid, and a row that calls itself a refund is not mistaken for a purchase.
        let may_be_sale = || {
            !event.starts_with('$')
                && matches!(Meaning::of(event), Meaning::Purchase | Meaning::Commitment | Meaning::Unknown)
        };
        if (found.is_none() && unknown.is_none()) || !*known.may_be_sale.entry(event).or_insert_with(may_be_sale) {
            return Ok(None);
        }
        if let (None, Some((name, status))) = (&found, unknown) {
            refuse!(
                "line {}: it is not known whether the status {} means a sale, so nothing was stored. If it does, pass --sold {}. \
                 If not, pass --where {}. A source takes both as options",
                cells.rows.lines.value(row),
                quoted(status),
                shell_word(status),
                shell_word(&condition(name, "!=", status))
            );
        }
        Ok(found)
    }
}
