//! What a reader hands to its caller.

use crate::catalogue::ImportedItems;
use crate::events::EventBatch;
use crate::names::Role;
use anyhow::Result;
use std::collections::BTreeMap;

pub struct BadRow {
    /// The line, or the row of a file that has no lines.
    pub line: u64,
    pub cause: String,
    pub text: String,
}

/// Something that was read as it stands, and may not mean what it says.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct RowWarning {
    /// What was found, with a count and an example.
    pub finding: String,
    /// The same without today's counts and lines, for a comment in a query.
    pub lasting: String,
    /// The flags that would settle it.
    pub advice: Option<String>,
    pub remedy: Option<Remedy>,
}

impl RowWarning {
    pub fn plain(message: String) -> Self {
        Self { finding: message.clone(), lasting: message, advice: None, remedy: None }
    }

    pub fn message(&self) -> String {
        match &self.advice {
            Some(advice) => format!("{}; {advice}", self.finding),
            None => self.finding.clone(),
        }
    }
}

/// The error for a table in which no column is evidently the user. It may well be a table of items.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct NoUserColumn(#[source] pub crossrec_base::error::BadInput);

/// How another import would settle a warning.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Remedy {
    /// Conditions for `--where`.
    KeepOnly(Vec<String>),
    /// Conditions for the rows of known users and for the others, which are then grouped by this column.
    Guests { known: Vec<String>, guests: Vec<String>, order: String },
}

/// How a table of events was understood.
#[derive(Default, Clone)]
pub struct Roles {
    /// The columns of each role, as a flag would name them.
    pub columns: BTreeMap<Role, Vec<String>>,
    /// All columns, as SQL knows them.
    pub names: Vec<String>,
    pub has_header: bool,
    /// Some of the columns lie within others, or hold lists.
    pub is_nested: bool,
    /// `dmy` or `mdy`, if the dates could be read either way but for a few of them.
    pub time_format: Option<&'static str>,
}

impl Roles {
    pub fn first(&self, role: Role) -> Option<&str> {
        Some(self.columns.get(&role)?.first()?)
    }
}

/// The column that was taken for the user or the item does not hold what it should.
pub struct Mismatch {
    pub message: String,
    pub role: Role,
    /// The columns to take in its place, of which the first with a value counts. Without any, no flag can mend it.
    pub better: Vec<String>,
}

/// Takes what a reader finds.
pub trait Visitor {
    fn events(&mut self, events: EventBatch) -> Result<()>;
    fn bad_row(&mut self, row: BadRow) -> Result<()>;
    /// Says how the file was understood.
    fn note(&mut self, note: String);
    fn warning(&mut self, warning: RowWarning);

    fn roles(&mut self, _: Roles) {}

    fn mismatch(&mut self, mismatch: Mismatch) {
        self.warn(mismatch.message);
    }

    /// Whether a column `key` gives each row its id, as it does in a source.
    fn takes_keys(&self) -> bool {
        false
    }

    /// This is called only with `--properties`.
    fn catalogue(&mut self, _: ImportedItems) {}

    /// The memory in bytes that a workbook or a catalogue may take. A larger catalogue is measured, and not handed on.
    fn room(&self) -> u64 {
        u64::MAX
    }

    /// Says how much memory a catalogue takes, or would have taken.
    fn catalogue_takes(&mut self, _bytes: u64) {}

    fn warn(&mut self, message: String) {
        self.warning(RowWarning::plain(message));
    }
}
