//! What every reader gives: named Arrow columns, in chunks that threads can take side by side.

use crate::bad_rows::BadRow;
use crate::cells::texts::Texts;
use crate::parallel::Job;
use anyhow::Result;
use arrow::array::{ArrayRef, AsArray, BooleanArray, NullArray, UInt32Array, UInt64Array};
use arrow::compute::{concat, filter, take};
use arrow::datatypes::Fields;
use crossrec_base::error::quoted;
use itertools::Itertools;
use std::cell::OnceCell;
use std::sync::{Arc, OnceLock};

pub const SAMPLE_ROWS: usize = 2000;
const SAMPLE_BYTES: usize = 32 << 20;

/// Some consecutive rows of a table.
#[derive(Clone)]
pub struct Rows {
    /// A column that was not asked for may be a `NullArray`.
    pub columns: Vec<ArrayRef>,
    /// Each row's line, or its number in a file that has no lines.
    pub lines: UInt64Array,
    /// The rows that could not be cut into cells. They are in no column.
    pub bad: Vec<BadRow>,
    /// Gives the whole row on a line, where the file is text.
    pub written: Option<Arc<dyn Fn(u64) -> String + Send + Sync>>,
}

impl Rows {
    /// `read` holds the columns that were asked for, each with its place among `width`.
    pub fn new(width: usize, read: impl IntoIterator<Item = (usize, ArrayRef)>, lines: UInt64Array) -> Self {
        let mut columns = vec![Arc::new(NullArray::new(lines.len())) as ArrayRef; width];
        for (place, array) in read {
            columns[place] = array;
        }
        Self { columns, lines, bad: Vec::new(), written: None }
    }

    pub(crate) fn len(&self) -> usize {
        self.lines.len()
    }

    pub fn take(self, rows: &UInt32Array) -> Result<Self> {
        let columns = self.columns.iter().map(|array| take(array, rows, None)).try_collect()?;
        Ok(Self { columns, lines: take(&self.lines, rows, None)?.as_primitive().clone(), ..self })
    }

    /// Moves rows to the bad ones. Each comes with its cause.
    pub fn refuse(mut self, faults: Vec<(usize, String)>) -> Result<Self> {
        if faults.is_empty() {
            return Ok(self);
        }
        let mut is_kept = vec![true; self.len()];
        for (row, cause) in faults {
            if std::mem::take(&mut is_kept[row]) {
                self.bad.push(self.bad_row(row, cause));
            }
        }
        let is_kept = BooleanArray::from(is_kept);
        let columns = self.columns.iter().map(|array| filter(array, &is_kept)).try_collect()?;
        Ok(Self { columns, lines: filter(&self.lines, &is_kept)?.as_primitive().clone(), ..self })
    }

    pub fn bad_row(&self, row: usize, cause: String) -> BadRow {
        let line = self.lines.value(row);
        let cell =
            |array: &ArrayRef| Texts::as_stored(&array.slice(row, 1)).text(0).chars().take(2000).collect::<String>();
        let text =
            self.written.as_ref().map_or_else(|| self.columns.iter().map(cell).join(","), |written| written(line));
        BadRow { line, cause, text }
    }

    /// The rows of all parts, with what else the last part holds.
    pub fn concat(mut parts: Vec<Self>) -> Result<Self> {
        let column = |place: usize| concat(&parts.iter().map(|part| &*part.columns[place]).collect_vec());
        let columns = (0..parts[0].columns.len()).map(column).try_collect()?;
        let lines = parts.iter().flat_map(|part| part.lines.values()).copied().collect_vec().into();
        Ok(Self { columns, lines, ..parts.swap_remove(parts.len() - 1) })
    }
}

/// Rows whose columns are turned into text when they are first needed.
pub struct Cells<'a> {
    pub rows: Rows,
    fields: &'a Fields,
    texts: Vec<OnceCell<Texts>>,
}

impl<'a> Cells<'a> {
    pub fn new(rows: Rows, fields: &'a Fields) -> Self {
        Self { rows, fields, texts: fields.iter().map(|_| OnceCell::new()).collect() }
    }

    #[inline]
    pub fn column(&self, column: usize) -> &Texts {
        self.texts[column].get_or_init(|| Texts::of(&self.fields[column], &self.rows.columns[column]))
    }

    pub fn ids(&self, column: usize) -> &Texts {
        self.texts[column].get_or_init(|| Texts::of_ids(&self.fields[column], &self.rows.columns[column]))
    }
}

/// What a reading needs of each row.
#[derive(Clone)]
pub struct Selection {
    pub columns: Vec<usize>,
    /// A row of text that has fewer cells was cut short.
    pub least_width: usize,
}

impl Selection {
    pub fn of(columns: impl IntoIterator<Item = usize>) -> Self {
        Self { columns: columns.into_iter().sorted().dedup().collect(), least_width: 0 }
    }
}

pub type Chunks = Box<dyn Iterator<Item = Result<Job<Rows>>>>;

/// Starts again from the first row at each call.
type Open = dyn Fn(&Selection) -> Result<Chunks> + Send + Sync;

/// How a table was written, as far as that matters to the meaning of its cells.
#[derive(Clone, Default)]
pub struct Shape {
    /// The header's cells. A table of text may have none.
    pub names: Vec<String>,
    pub header_line: Option<u64>,
    pub delimiter: Option<String>,
    /// The columns have types, so text is text and nothing is guessed from its spelling.
    pub is_typed: bool,
    /// The columns are those of the event store.
    pub holds_events: bool,
    /// The number of columns at the end that are parts of others.
    pub inner_columns: usize,
}

struct Sample {
    rows: Rows,
    values: Vec<OnceLock<Vec<String>>>,
}

#[derive(Clone)]
pub struct Table {
    /// Their names differ from each other, as SQL needs.
    pub fields: Fields,
    pub shape: Shape,

    open: Arc<Open>,
    sample: Arc<OnceLock<Sample>>,
}

impl Table {
    pub fn new(
        fields: Fields,
        shape: Shape,
        open: impl Fn(&Selection) -> Result<Chunks> + Send + Sync + 'static,
    ) -> Self {
        Self { fields, shape, open: Arc::new(open), sample: Arc::default() }
    }

    /// A table whose chunks are made from this one's. `needs` says what they need of it.
    pub fn derive(
        &self,
        fields: Fields,
        shape: Shape,
        needs: impl Fn(&Selection) -> Selection + Send + Sync + 'static,
        change: impl Fn(Rows, &Selection) -> Result<Rows> + Send + Sync + 'static,
    ) -> Self {
        let open = self.open.clone();
        let change = Arc::new(change);
        Self::new(fields, shape, move |selection| {
            let shared = (change.clone(), selection.clone());
            Ok(Box::new(open(&needs(selection))?.map_ok(move |job| {
                let (change, selection) = shared.clone();
                Box::new(move || change(job()?, &selection)) as Job<Rows>
            })))
        })
    }

    pub fn chunks(&self, selection: &Selection) -> Result<Chunks> {
        (self.open)(selection)
    }

    /// Reads on this thread and no further than it is asked to.
    pub fn one_by_one(&self, selection: &Selection) -> Result<impl Iterator<Item = Result<Rows>> + use<>> {
        Ok(self.chunks(selection)?.map(|job| job?()))
    }

    /// Reads the first rows, which [`Table::sample`] and [`Table::sampled`] then give.
    pub fn take_sample(&self) -> Result<()> {
        if self.sample.get().is_some() {
            return Ok(());
        }
        let mut parts = Vec::<Rows>::new();
        let mut rows = 0;
        let mut bytes = 0;
        for part in self.one_by_one(&Selection::of(0..self.width()))? {
            let part = part?;
            let is_damaged = !part.bad.is_empty();
            let first_rows = UInt32Array::from_iter_values(0..part.len().min(SAMPLE_ROWS - rows) as u32);
            bytes += part.columns.iter().map(|array| array.get_array_memory_size()).sum::<usize>();
            rows += first_rows.len();
            parts.push(Rows { written: None, ..part.take(&first_rows)? });
            // After a bad row the reading may well stop, which should then be soon.
            if rows == SAMPLE_ROWS || bytes > SAMPLE_BYTES || is_damaged {
                break;
            }
        }
        let rows = if parts.is_empty() { self.no_rows() } else { Rows::concat(parts)? };
        self.sample.get_or_init(|| Sample { rows, values: vec![OnceLock::new(); self.width()] });
        Ok(())
    }

    fn no_rows(&self) -> Rows {
        Rows::new(self.width(), [], UInt64Array::new_null(0))
    }

    pub fn sample(&self) -> Cells<'_> {
        Cells::new(self.sample.get().map_or_else(|| self.no_rows(), |sample| sample.rows.clone()), &self.fields)
    }

    /// The sample's filled cells in one column, with lists taken apart.
    pub fn sampled(&self, column: usize) -> &[String] {
        let Some(Sample { rows, values }) = self.sample.get() else { return &[] };
        values[column].get_or_init(|| {
            let texts = Texts::of(&self.fields[column], &rows.columns[column]);
            texts.values().map(|(_, value)| value.chars().take(1000).collect()).collect()
        })
    }

    /// All filled cells of one column, each with its line.
    pub fn cells(&self, column: usize) -> Result<impl Iterator<Item = Result<(u64, String)>>> {
        let of_rows = move |rows: Rows| {
            let texts = Texts::of(&self.fields[column], &rows.columns[column]);
            texts.values().map(|(row, value)| (rows.lines.value(row), value)).collect_vec()
        };
        Ok(self.one_by_one(&Selection::of([column]))?.map_ok(of_rows).flatten_ok())
    }

    pub fn width(&self) -> usize {
        self.fields.len()
    }

    pub fn names(&self) -> &[String] {
        &self.shape.names
    }

    pub fn is_nested(&self, column: usize) -> bool {
        column + self.shape.inner_columns >= self.width()
    }

    fn own_name(&self, column: usize) -> Option<&String> {
        self.names().get(column).filter(|name| !name.is_empty())
    }

    /// As a flag would name the column.
    pub fn flag_name(&self, column: usize) -> String {
        self.own_name(column).cloned().unwrap_or_else(|| (column + 1).to_string())
    }

    /// As a message would name the column.
    pub fn name(&self, column: usize) -> String {
        self.own_name(column).map_or_else(|| format!("column {}", column + 1), |name| quoted(name))
    }
}

impl Shape {
    pub fn named_after(fields: &Fields) -> Self {
        Self { names: fields.iter().map(|field| field.name().clone()).collect(), ..Self::default() }
    }
}
