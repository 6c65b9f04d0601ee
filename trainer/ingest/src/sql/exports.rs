//! A source's files: in what order they were exported, and which of them have changed.

use crate::read::input::{Input, split_pattern};
use anyhow::{Result, bail};
use chrono::NaiveDate;
use crossrec_base::time::{self, Millis};
use crossrec_store::Store;
use itertools::Itertools;
use std::path::Path;
use std::time::Duration;
use xxhash_rust::xxh3::xxh3_64;

/// A file that is younger may change again without getting a later time.
const SETTLED_AFTER: Millis = 5000;
/// A copy that has paused for this long counts as finished.
const COPY_PAUSE: Millis = 2000;

#[derive(Clone)]
pub struct Export {
    pub input: Input,
    /// Stands for the file's name in the ids of its rows. It is 0 where the URL names one file.
    pub tag: u32,
    /// It changes when the file does. A young file has none.
    pub mark: Option<u64>,
    /// The last date in its path, and the digits that follow that.
    date: Option<(NaiveDate, String)>,
}

fn date_in(path: &str) -> Option<(NaiveDate, String)> {
    let numbers = path.split(|c: char| !c.is_ascii_digit()).filter(|digits| !digits.is_empty()).collect_vec();
    (0..numbers.len()).rev().find_map(|at| {
        let (date, parts) = match numbers[at..] {
            [year, month, day, ..] if year.len() == 4 => (format!("{year}{month:0>2}{day:0>2}"), 3),
            [day, month, year, ..] if year.len() == 4 && path.contains(&format!("{day}.{month}.")) => {
                (format!("{year}{month:0>2}{day:0>2}"), 3)
            }
            [digits, ..] if [8, 12, 14].contains(&digits.len()) => (digits.to_owned(), 1),
            _ => return None,
        };
        let day = NaiveDate::parse_from_str(date.get(..8).filter(|date| date.starts_with("20"))?, "%Y%m%d").ok()?;
        // A time of day tells two exports apart. The number of a part, as in `part-0001`, does not.
        let after = path.rsplit_once(numbers[at + parts - 1])?.1;
        let clock = after
            .trim_start_matches(['T', ' ', '_', '-'])
            .split(|c: char| !c.is_ascii_digit() && !":-".contains(c))
            .next()?;
        let clock = date[8..].to_owned() + &clock.replace([':', '-'], "");
        Some((day, if [4, 6].contains(&clock.len()) && !clock.starts_with("000") { clock } else { String::new() }))
    })
}

/// The files at a URL, oldest first: by the dates in their names if all have one, and otherwise by their own times.
pub fn list(url: &str, folder: &Path, may_be_gone: bool) -> Result<Vec<Export>> {
    let found = Input::list(url, folder)?;
    if found.is_empty() {
        let place = split_pattern(url).map_or(url, |(folder, _)| folder);
        let store = Store::open(&crossrec_store::locate(place, folder)?)?;
        if !store.local_folder().map_or(may_be_gone, |folder| folder.is_dir()) {
            bail!("cannot read {}: there is no such file or folder", store.location());
        }
    }
    let export = |input: Input| {
        let is_settled = input.file.modified / 1_000_000 < time::now() - SETTLED_AFTER;
        let mark = xxh3_64(format!("{} {} {}", input.location(), input.file.size, input.file.modified).as_bytes());
        let tag = if input.name == url { 0 } else { xxh3_64(input.file.path.as_bytes()) as u32 };
        Export { tag, mark: is_settled.then_some(mark), date: date_in(&input.file.path), input }
    };
    let mut exports = found.into_iter().map(export).collect_vec();
    if exports.iter().any(|export| export.date.is_none()) {
        exports.iter_mut().for_each(|export| export.date = None);
    }
    exports.sort_by_key(|export| (export.date.clone(), export.input.file.modified));
    Ok(exports)
}

/// Keeps the files with the newest date. Files without dates may be parts of one export, so all of them stay.
pub fn keep_newest(exports: &mut Vec<Export>) {
    let newest = exports.last().and_then(|export| export.date.clone());
    exports.retain(|export| export.date == newest);
}

impl Export {
    /// A copy that is under way may end within a line, and would then give a row that never was.
    pub fn wait_until_whole(&self) -> Result<()> {
        let Input { store, file, .. } = &self.input;
        let wait = file.modified / 1_000_000 + COPY_PAUSE - time::now();
        if (1..=COPY_PAUSE).contains(&wait) && file.size > 0 {
            let end = store.get_range(&file.path, file.size.saturating_sub(4)..file.size)?;
            let is_within_line = end != b"PAR1"[..]
                && std::str::from_utf8(&end).is_ok_and(|end| !end.ends_with(['\n', '\r', '\0', '}', ']']));
            if is_within_line {
                std::thread::sleep(Duration::from_millis(wait as u64));
            }
        }
        self.input.require_unchanged()
    }
}

#[cfg(test)]
mod tests {
    use super::date_in;

    #[test]
    fn a_name_gives_its_date_and_its_time_of_day() {
        let ascending =
            ["p-31.12.2026.csv", "dt=2027-01-01/part-0007.csv", "p_20270101_0600.csv", "p-2027-01-01T12-30-00.csv"];
        assert!(ascending.map(|name| date_in(name).unwrap()).is_sorted_by(|a, b| a < b));
        assert_eq!(date_in("p-20270101-1.csv"), date_in("p-20270101-2.csv"));
        assert_eq!(["p-1.csv", "part-00000000.csv", "p-01-02-2027.csv"].map(date_in), [None, None, None]);
    }
}
