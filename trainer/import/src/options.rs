//! The flags that say how a table is read.

use serde::Serialize;

/// How files are read. All of it is part of an import's fingerprint.
#[derive(Debug, Clone, Default, Serialize, clap::Args)]
#[command(next_help_heading = "Reading tables")]
pub struct ReadOptions {
    /// The user's column, by name or by position from 1
    #[arg(long, value_name = "COLUMN", conflicts_with = "properties")]
    pub user: Option<String>,
    /// The item's column
    #[arg(long, value_name = "COLUMN")]
    pub item: Option<String>,
    /// The column that holds each row's event name
    #[arg(long, value_name = "COLUMN", conflicts_with_all = ["event", "properties"])]
    pub event_column: Option<String>,
    /// The event name of every row
    #[arg(long, value_name = "NAME", conflicts_with = "properties")]
    pub event: Option<String>,
    /// The time's column, or `none`
    #[arg(long, value_name = "COLUMN")]
    pub time: Option<String>,
    /// The rating's column, or `none`
    #[arg(long, value_name = "COLUMN", conflicts_with = "properties")]
    pub rating: Option<String>,
    /// dmy, mdy, epoch, or a pattern such as "%d/%m/%Y %H:%M"
    #[arg(long, value_name = "FORMAT")]
    pub time_format: Option<String>,
    /// Read an item table as $set events: --item is the id, and the other columns are properties
    #[arg(long)]
    pub properties: bool,
    /// With --properties, split cells into lists at this text
    #[arg(long, value_name = "TEXT", requires = "properties", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    pub list_separator: Option<String>,
    /// Names for the columns of a table that has no header
    #[arg(long, value_name = "A,B,C", value_delimiter = ',')]
    pub columns: Vec<String>,
    /// Whether the first row is a header [default: detected]
    #[arg(long, value_name = "yes|no", value_parser = clap::builder::BoolishValueParser::new(), hide_possible_values = true)]
    pub header: Option<bool>,
    /// One character, `tab` or `::` [default: detected]
    #[arg(long, value_name = "TEXT")]
    pub delimiter: Option<String>,
    /// The decimal mark [default: detected]
    #[arg(long, value_parser = [".", ","], value_name = "MARK")]
    pub decimal: Option<String>,
    /// Such as windows-1252 or shift_jis [default: UTF-8, or UTF-16 where evident]
    #[arg(long, value_name = "NAME")]
    pub encoding: Option<String>,
    /// The sheet of a workbook [default: the only one with data]
    #[arg(long, value_name = "NAME")]
    pub sheet: Option<String>,
}
