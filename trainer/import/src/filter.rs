//! The conditions of `--where`.

use crate::options::ReadOptions;
use crate::rows::Row;
use crate::table::Table;
use crate::times::{self, TimeStyle};
use crate::{columns, numbers};
use anyhow::{Context, Result};
use crossrec_base::error::quoted;
use crossrec_base::terminal::count;
use crossrec_base::time::{self, Millis};
use crossrec_base::{bad_input, refuse};
use std::cmp::Ordering::{self, Equal, Greater, Less};

/// Each sign comes with the outcomes of a comparison that pass. Longer signs come first.
const SIGNS: [(&str, &[Ordering]); 8] = [
    ("!=", &[Less, Greater]),
    ("<>", &[Less, Greater]),
    ("<=", &[Less, Equal]),
    (">=", &[Greater, Equal]),
    ("==", &[Equal]),
    ("=", &[Equal]),
    ("<", &[Less]),
    (">", &[Greater]),
];

enum Operand {
    Text(String),
    /// A number comes with the column's decimal mark.
    Number(f64, char),
    Time(Millis, TimeStyle),
}

struct Condition {
    text: String,
    column: usize,
    passing: &'static [Ordering],
    operand: Operand,
}

/// A condition that reads back as this column, sign and value.
pub fn condition(column: &str, sign: &str, value: &str) -> String {
    let is_bare =
        |text: &str| !text.is_empty() && text.trim() == text && !text.contains(['"', '\'', '=', '<', '>', '!']);
    let word = |text: &str| if is_bare(text) { text.to_owned() } else { format!("\"{text}\"") };
    format!("{} {sign} {}", word(column), word(value))
}

fn unquoted(text: &str) -> Option<&str> {
    ['"', '\'', '`'].into_iter().find_map(|mark| text.strip_prefix(mark)?.strip_suffix(mark))
}

/// A condition's column, sign and value, without their quotes.
pub fn split_condition(text: &str) -> Option<(&str, &'static str, &str)> {
    let text = text.trim();
    let name_end = text.strip_prefix('"').and_then(|rest| rest.find('"')).map_or(0, |at| at + 2);
    let sign_at = |at: usize| {
        Some((at, SIGNS.iter().find(|(sign, _)| text.get(at..).is_some_and(|rest| rest.starts_with(sign)))?.0))
    };
    let (at, sign) = (name_end..text.len()).find_map(sign_at)?;
    let [name, value] =
        [&text[..at], &text[at + sign.len()..]].map(|word| unquoted(word.trim()).unwrap_or(word.trim()));
    Some((name, sign, value))
}

impl Condition {
    fn parse(text: &str, table: &Table, options: &ReadOptions) -> Result<Self> {
        let text = text.trim();
        let Some((name, sign, value)) = split_condition(text) else {
            refuse!("expected a column, one of = != < <= > >=, and a value, such as 'Quantity > 0'")
        };
        let passing = SIGNS.iter().find(|known| known.0 == sign).map_or(&[][..], |known| known.1);
        let column = columns::by_flag(table, "the name", name)?;
        let is_bare = text.ends_with(value);
        if is_bare
            && [" and ", " or "].iter().any(|word| value.to_lowercase().contains(word))
            && value.contains(['=', '<', '>'])
        {
            refuse!("a condition has one column; give --where once for each");
        }
        let mut evidence = numbers::DecimalEvidence::default();
        let operand = if let Some(number) = numbers::parse(value, '.').or(numbers::parse(value, ',')) {
            table.sampled(column).iter().for_each(|text| _ = evidence.add(0, text));
            Operand::Number(
                number,
                if options.decimal.as_deref().or(evidence.certain_mark()) == Some(",") { ',' } else { '.' },
            )
        } else if times::looks_like_date(value) {
            let style = TimeStyle::settle(options.time_format.as_deref(), table.cells(column)?)?;
            Operand::Time(time::parse_iso(value).map_or_else(|| style.parse(value), Ok)?, style)
        } else if passing == [Equal] || passing == [Less, Greater] {
            Operand::Text(value.to_lowercase())
        } else {
            return Err(bad_input!("{sign} compares numbers or dates, and {} is neither", quoted(value)));
        };
        Ok(Self { text: text.to_owned(), column, passing, operand })
    }

    /// `None` if the cell has a value that cannot be compared.
    #[inline]
    fn passes(&self, cell: &str) -> Option<bool> {
        let order = match &self.operand {
            _ if cell.is_empty() && !matches!(self.operand, Operand::Text(_)) => {
                return Some(self.passing == [Less, Greater]);
            }
            // A database writes a truth in several ways, and a condition need not know in which.
            Operand::Text(text) if matches!((text.as_str(), cell), ("true", "t") | ("false", "f")) => Some(Equal),
            Operand::Text(text) if cell.is_ascii() => {
                Some(if cell.trim().eq_ignore_ascii_case(text) { Equal } else { Less })
            }
            Operand::Text(text) => Some(cell.trim().to_lowercase().cmp(text)),
            Operand::Number(number, mark) => numbers::amount(cell, *mark).and_then(|own| own.partial_cmp(number)),
            Operand::Time(time, style) => style.parse(cell).ok().map(|own| own.cmp(time)),
        };
        match order {
            None if self.passing == [Less, Greater] || self.passing == [Equal] => Some(self.passing != [Equal]),
            order => order.map(|order| self.passing.contains(&order)),
        }
    }
}

pub struct RowFilter(Vec<Condition>);

/// For each condition, this counts the rows that it was the first to leave out, and those of them that it could not
/// compare. It also keeps an example of the latter.
#[derive(Default)]
pub struct LeftOut(Vec<(u64, u64, Option<LineAndCell>)>);

type LineAndCell = (u64, String);

impl RowFilter {
    pub fn new(table: &Table, options: &ReadOptions) -> Result<Self> {
        let parse =
            |text: &String| Condition::parse(text, table, options).with_context(|| format!("--where {}", quoted(text)));
        options.conditions.iter().map(parse).collect::<Result<_>>().map(Self)
    }

    pub fn columns(&self) -> impl Iterator<Item = usize> {
        self.0.iter().map(|condition| condition.column)
    }

    #[inline]
    pub fn passes(&self, row: &Row, left_out: &mut LeftOut) -> Result<bool> {
        for (at, condition) in self.0.iter().enumerate() {
            let cell = row.text(condition.column)?;
            let outcome = condition.passes(cell);
            if outcome != Some(true) {
                left_out.0.resize(self.0.len(), Default::default());
                let (rows, unclear, example) = &mut left_out.0[at];
                *rows += 1;
                if outcome.is_none() {
                    *unclear += 1;
                    example.get_or_insert_with(|| (row.line, cell.to_owned()));
                }
                return Ok(false);
            }
        }
        Ok(true)
    }

    pub fn report(&self, left_out: &LeftOut, visitor: &mut dyn crate::visitor::Visitor) {
        for (at, condition) in self.0.iter().enumerate() {
            let (rows, unclear, example) = left_out.0.get(at).cloned().unwrap_or_default();
            let text = quoted(&condition.text);
            visitor.note(format!("--where {text} leaves out {} rows", count(rows)));
            if let Some((line, cell)) = example {
                visitor.warn(format!(
                    "--where {text} leaves out {} rows that it cannot compare, such as line {line} with {}; see --decimal and --time-format",
                    count(unclear),
                    quoted(&cell)
                ));
            }
        }
    }
}

impl LeftOut {
    pub fn add(&mut self, other: Self) {
        self.0.resize(self.0.len().max(other.0.len()), Default::default());
        for (own, (rows, unclear, example)) in self.0.iter_mut().zip(other.0) {
            *own = (own.0 + rows, own.1 + unclear, own.2.take().or(example));
        }
    }
}
