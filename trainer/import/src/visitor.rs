//! What a reader hands to its caller.

use crate::catalogue::Catalogue;
use crate::events::Events;
use anyhow::Result;

pub struct BadRow {
    /// The line, or the row of a file that has no lines.
    pub line: u64,
    pub cause: String,
    pub text: String,
}

/// Something that was read as it stands, and may not mean what it says.
pub struct Doubt {
    /// With a count, an example, and what to do.
    pub message: String,
    pub remedy: Option<Remedy>,
}

/// How another import would settle a doubt.
pub enum Remedy {
    /// Conditions for `--where`.
    KeepOnly(Vec<String>),
    /// Conditions for the rows of known users and for the others, which are then grouped by this column.
    Guests { known: Vec<String>, guests: Vec<String>, order: String },
}

/// The columns of a table of events that a further import may need, by name.
#[derive(Default, Clone)]
pub struct Layout {
    pub item: String,
    pub title: Option<String>,
    pub event: Option<String>,
    pub time: Option<String>,
    pub rating: Option<String>,
}

/// Takes what a reader finds.
pub trait Visitor {
    fn events(&mut self, events: Events) -> Result<()>;
    fn bad_row(&mut self, row: BadRow) -> Result<()>;
    /// Says how the file was understood.
    fn note(&mut self, note: String);
    fn doubt(&mut self, doubt: Doubt);

    fn layout(&mut self, _: Layout) {}

    /// This is called only with `--properties`.
    fn catalogue(&mut self, _: Catalogue) {}

    /// The memory in bytes that a workbook or a catalogue may take. A larger catalogue is measured, and not handed on.
    fn room(&self) -> u64 {
        u64::MAX
    }

    /// Says how much memory a catalogue takes, or would have taken.
    fn catalogue_takes(&mut self, _bytes: u64) {}

    fn warn(&mut self, message: String) {
        self.doubt(Doubt { message, remedy: None });
    }
}
