//! The conditions of `--where` as SQL, which an import runs and `init` writes into a source's query.

use super::row_query::RowQuery;
use super::session::SqlSession;
use crate::cells::conditions::split_condition;
use crate::cells::numbers::{self, DecimalEvidence};
use crate::cells::times::{TimeStyle, looks_like_date};
use crate::guess::columns;
use crate::options::ReadOptions;
use crate::read::table::{Cells, Rows, Table};
use crate::report::Report;
use anyhow::{Context, Result};
use arrow::array::{Array, AsArray};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::{DataType, Field};
use crossrec_base::error::quoted;
use crossrec_base::terminal::count;
use crossrec_base::{refuse, require};
use itertools::Itertools;

pub fn literal(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

fn number(value: &str) -> Option<f64> {
    numbers::parse(value, '.').or(numbers::parse(value, ','))
}

/// The column that a condition is about.
pub struct Compared<'a> {
    /// Its name in SQL.
    pub column: &'a str,
    /// Every cell is text, and an empty one is null.
    pub is_text: bool,
    /// Its decimal mark or its format of times, unless the source's options give that.
    pub style: Option<&'a str>,
}

impl Compared<'_> {
    /// Numbers and dates compare as such, and letter case does not count. Only `!=` may have several values.
    pub fn test(&self, sign: &str, values: &[&str]) -> String {
        let column = self.column;
        let is_unequal = ["!=", "<>"].contains(&sign);
        let sign = if is_unequal { "IS DISTINCT FROM" } else { sign.strip_prefix('=').map_or(sign, |_| "=") };
        let style = self.style.map(|style| format!(", {}", literal(style))).unwrap_or_default();
        let in_brackets = |test: String| if is_unequal { format!("({test})") } else { test };
        let mut words = values.iter().map(|value| value.to_lowercase()).collect_vec();
        // A database writes a truth in several ways, and a condition need not know in which.
        words.extend(
            ["true", "false"]
                .into_iter()
                .filter(|truth| words == [*truth])
                .map(|truth| truth[..1].to_owned())
                .collect_vec(),
        );
        let text = if self.is_text { column.to_owned() } else { format!("CAST({column} AS TEXT)") };
        let text = format!("lower(coalesce({text}, ''))");
        match (&words[..], number(values[0])) {
            ([_], Some(number)) => in_brackets(format!("try_to_number({column}{style}) {sign} {number}")),
            ([_], _) if looks_like_date(values[0]) => in_brackets(format!(
                "try_to_datetime({column}{style}) {sign} to_datetime({}{style})",
                literal(values[0])
            )),
            ([word], _) if word.is_empty() && self.is_text => {
                format!("{column} IS {}NULL", if is_unequal { "NOT " } else { "" })
            }
            ([word], _) => format!("{text} {} {}", if is_unequal { "!=" } else { "=" }, literal(word)),
            _ => format!(
                "{text} {}IN ({})",
                if is_unequal { "NOT " } else { "" },
                words.iter().map(|word| literal(word)).join(", ")
            ),
        }
    }
}

/// The condition's column, and its test of a column called `name`.
fn translate(text: &str, name: &str, table: &Table, options: &ReadOptions) -> Result<(usize, String)> {
    let Some((wanted, sign, value)) = split_condition(text) else {
        refuse!("expected a column, one of = != < <= > >=, and a value, such as 'Quantity > 0'")
    };
    let column = columns::by_flag(table, "the name", wanted)?;
    let has_conjunction = [" and ", " or "].iter().any(|word| value.to_lowercase().contains(word));
    require!(
        !(text.trim().ends_with(value) && has_conjunction && value.contains(['=', '<', '>'])),
        "a condition has one column; give --where once for each"
    );
    let style = if number(value).is_some() {
        let mut evidence = DecimalEvidence::default();
        for text in table.sampled(column) {
            evidence.add(0, text);
        }
        let is_typed = table.fields[column].data_type().is_numeric();
        let given = if is_typed { None } else { options.decimal.as_deref() };
        given.or(evidence.certain_mark()).or(Some("."))
    } else if looks_like_date(value) {
        let settled = TimeStyle::settle(options.time_format.as_deref(), table.cells(column)?)?;
        options.time_format.as_deref().or(table.sampled(column).first().and_then(|text| settled.order_for(text)))
    } else {
        require!(
            ["=", "==", "!=", "<>"].contains(&sign),
            "{sign} compares numbers or dates, and {} is neither",
            quoted(value)
        );
        None
    };
    Ok((column, Compared { column: name, is_text: true, style }.test(sign, &[value])))
}

/// The conditions of one reading.
pub struct RowFilter {
    texts: Vec<String>,
    pub columns: Vec<usize>,
    /// It gives the outcome of each condition, from a table that has one column for each.
    query: Option<RowQuery>,
}

/// The rows that one condition was the first to leave out.
#[derive(Default, Clone)]
pub struct LeftOut {
    rows: u64,
    /// Those that it could not compare, and the line and the cell of the first.
    unclear: u64,
    example: Option<(u64, String)>,
}

impl LeftOut {
    pub fn add_all(all: &mut Vec<Self>, others: Vec<Self>) {
        all.resize(others.len(), Self::default());
        for (own, other) in all.iter_mut().zip(others) {
            own.rows += other.rows;
            own.unclear += other.unclear;
            own.example = own.example.take().or(other.example);
        }
    }
}

impl RowFilter {
    pub fn new(table: &Table, options: &ReadOptions) -> Result<Self> {
        let texts = options.conditions.iter().map(|text| text.trim().to_owned()).collect_vec();
        let fields =
            (0..texts.len()).map(|at| Field::new(format!("cell_{at}"), DataType::Utf8View, true)).collect_vec();
        let translated = texts.iter().zip(&fields).map(|(text, field)| {
            let (column, test) =
                translate(text, field.name(), table, options).with_context(|| format!("--where {}", quoted(text)))?;
            anyhow::Ok((column, format!("{test} AS {}", field.name())))
        });
        let (columns, tests): (Vec<usize>, Vec<String>) = translated.process_results(|all| all.unzip())?;
        if tests.is_empty() {
            return Ok(Self { texts, columns, query: None });
        }
        let session = SqlSession::for_rows(options)?;
        let query =
            session.row_query(&format!("SELECT {} FROM source", tests.join(", ")), "source", &fields.into(), true)?;
        Ok(Self { texts, columns, query })
    }

    /// Whether each row passes all conditions, and what each of them leaves out.
    pub fn apply(&self, cells: &Cells) -> Result<(BooleanBuffer, Vec<LeftOut>)> {
        let mut passes = BooleanBuffer::new_set(cells.rows.len());
        let Some(query) = &self.query else { return Ok((passes, Vec::new())) };
        let compared = self.columns.iter().map(|&column| cells.column(column).trimmed()).enumerate();
        let outcomes = query.run(Rows::new(self.columns.len(), compared, cells.rows.lines.clone()))?;
        let mut all = Vec::new();
        for (outcome, &column) in outcomes.columns.iter().zip(&self.columns) {
            let outcome = outcome.as_boolean();
            let failed = &passes
                & &!&BooleanBuffer::collect_bool(outcome.len(), |row| outcome.is_valid(row) && outcome.value(row));
            let texts = cells.column(column);
            let mut unclear = failed.set_indices().filter(|&row| outcome.is_null(row) && texts.has(row)).peekable();
            let example = unclear.peek().map(|&row| (cells.rows.lines.value(row), texts.text(row).to_owned()));
            all.push(LeftOut { rows: failed.count_set_bits() as u64, unclear: unclear.count() as u64, example });
            passes = &passes ^ &failed;
        }
        Ok((passes, all))
    }

    pub fn report(&self, left_out: Vec<LeftOut>, report: &mut Report) {
        for (text, LeftOut { rows, unclear, example }) in self.texts.iter().zip(left_out) {
            let text = quoted(text);
            report.note(format!("--where {text} leaves out {} rows", count(rows)));
            if let Some((line, cell)) = example {
                report.warn(format!(
                    "--where {text} leaves out {} rows that it cannot compare, such as line {line} with {}; see --decimal and --time-format",
                    count(unclear),
                    quoted(&cell)
                ));
            }
        }
    }
}
