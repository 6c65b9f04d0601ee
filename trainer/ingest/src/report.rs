//! What a reading has to tell, besides its events.

use crate::bad_rows::BadRows;
use crate::cells::names::Role;
use crossrec_base::error::printable;
use crossrec_base::terminal;
use std::collections::BTreeMap;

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
    /// The rows are no sales, and have been left out. A query would do so with these conditions.
    Unsold(Vec<String>),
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
    /// Every cell is text, and an empty one is null.
    pub is_text: bool,
    /// The first status is evidently an order's.
    pub has_order_status: bool,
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

/// How much of what is found is said at once.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub enum Speech {
    #[default]
    Nothing,
    Warnings,
    Everything,
}

#[derive(Default)]
pub struct Report {
    pub speech: Speech,
    /// The name of what is being read.
    pub file: String,
    pub bad_rows: BadRows,
    /// How the tables were understood.
    pub notes: Vec<String>,
    pub warnings: Vec<RowWarning>,
    pub mismatches: Vec<Mismatch>,
    /// A file that has the layout of events has none.
    pub roles: Option<Roles>,
}

impl Report {
    pub fn new(speech: Speech, bad_rows: BadRows) -> Self {
        Self { speech, bad_rows, ..Self::default() }
    }

    /// For input that is only used, and not stored.
    pub fn silent_and_strict() -> Self {
        Self::new(Speech::Nothing, BadRows::refused("Mend the row"))
    }

    pub fn note(&mut self, note: String) {
        if self.speech == Speech::Everything {
            terminal::inform(&printable(&format!("{}: {note}", self.file)));
        }
        self.notes.push(note);
    }

    pub fn warning(&mut self, warning: RowWarning) {
        let message = format!("{}: {}", self.file, warning.message());
        match warning.remedy {
            _ if self.speech == Speech::Nothing => {}
            Some(Remedy::Unsold(_)) => terminal::inform(&printable(&message)),
            _ => terminal::warn([message]),
        }
        self.warnings.push(warning);
    }

    pub fn warn(&mut self, message: String) {
        self.warning(RowWarning::plain(message));
    }

    pub fn mismatch(&mut self, mismatch: Mismatch) {
        if self.speech > Speech::Nothing {
            terminal::warn([format!("{}: {}", self.file, mismatch.message)]);
        }
        self.mismatches.push(mismatch);
    }
}
