//! Reads the ids of users and items, and refuses those that have not arrived whole.

use crate::cells::numbers::whole_id;
use crate::cells::texts::Texts;
use crate::read::table::Table;
use anyhow::Result;
use crossrec_base::error::quoted;
use crossrec_base::{bad_input, json, limits, require};

/// A column of ids.
pub struct IdColumn {
    pub column: usize,
    /// Its text was typed or saved by a spreadsheet, and may have suffered.
    is_guessed: bool,
    /// Without leading zeros, `101.0` is what a data frame makes of 101. Beside `1.1`, it is not.
    has_floats: bool,
}

impl IdColumn {
    pub fn new(table: &Table, column: usize) -> Self {
        let is_digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
        let is_decimal =
            |id: &&String| id.split_once('.').is_some_and(|(whole, fraction)| is_digits(whole) && is_digits(fraction));
        let is_guessed = !table.shape.is_typed;
        Self {
            column,
            is_guessed,
            has_floats: is_guessed && table.sampled(column).iter().filter(is_decimal).all(|id| whole_id(id) != id),
        }
    }

    /// The id, which must be there and must have survived spreadsheets and stray quotes.
    #[inline(always)]
    pub fn read<'a>(&self, texts: &'a Texts, row: usize, what: &str) -> Result<&'a str> {
        let id = texts.read(row)?;
        require!(!id.is_empty(), "the {what} is empty");
        let is_suspect =
            id.bytes().fold(id.len() > limits::ID_BYTES, |found, byte| found | (byte == b'\n') | (byte == b'+'));
        if is_suspect || id.starts_with(['{', '[']) {
            self.check(id, texts.is_typed(row), what)?;
        }
        Ok(if self.has_floats { whole_id(id) } else { id })
    }

    #[cold]
    fn check(&self, id: &str, is_typed: bool, what: &str) -> Result<()> {
        let shown = quoted(id);
        require!(
            !(is_typed && id.starts_with(['{', '['])),
            "the {what} {shown} is no id; reach into it with a dotted name, such as items.item_id, or take it apart in a source's SQL"
        );
        json::check_id_length(id).map_err(|cause| bad_input!("the {what}: {cause}"))?;
        let is_number = |(digits, power): (&str, &str)| {
            power.parse::<u8>().is_ok() && digits.replace(',', ".").parse::<f64>().is_ok()
        };
        let is_rounded = id.split_once("E+").or(id.split_once("e+")).is_some_and(is_number);
        require!(
            !(is_typed && is_rounded),
            "the {what} {shown} has too many digits to be kept exactly; put it in quotes"
        );
        require!(
            !(self.is_guessed && is_rounded),
            "the {what} {shown} was rounded by a spreadsheet; format its column as text, and export again"
        );
        require!(!(self.is_guessed && id.contains('\n')), "the {what} {shown} spans lines; look for a stray quote");
        Ok(())
    }
}
