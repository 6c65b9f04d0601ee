//! Times as spreadsheets and people spell them. What one cell leaves open, the whole column settles.

use anyhow::Result;
use chrono::format::{Item, Parsed, StrftimeItems};
use chrono::{Datelike, NaiveDate, NaiveTime, Timelike};
use crossrec_base::error::quoted;
use crossrec_base::time::{self, DAY, Millis};
use crossrec_base::{bad_input, refuse, require};

/// A spreadsheet's day numbers for 1954 to 2119. As seconds they would all fall on the first day of 1970.
pub const SERIAL_DAYS: std::ops::Range<f64> = 20_000.0..80_000.0;
const SERIAL_OF_1970: f64 = 25_569.0;
const UNAMBIGUOUS_DATES: [&str; 9] =
    ["%Y/%m/%d", "%Y.%m.%d", "%Y-%m-%d", "%d-%b-%y", "%d-%B-%Y", "%d %B %Y", "%B %d, %Y", "%B %d %Y", "%A, %B %d, %Y"];

#[derive(Debug, Clone, Default, PartialEq)]
pub struct TimeStyle {
    month_first: bool,
    numbers: Numbers,
    pattern: Option<String>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq)]
enum Numbers {
    #[default]
    Epoch,
    SerialDays,
    /// Such as 20250131.
    Compact,
}

/// The numbers between some marks, each with the count of its digits. `None` unless there are two or three.
#[inline]
fn numbers_between(text: &str, marks: &[u8]) -> Option<[(u32, usize); 3]> {
    let mut numbers = [(0, 0); 3];
    let mut place = 0;
    for byte in text.bytes() {
        let (number, digits) = &mut numbers[place];
        match byte {
            b'0'..=b'9' if *digits < 4 => {
                *number = 10 * *number + u32::from(byte - b'0');
                *digits += 1;
            }
            _ if marks.contains(&byte) && *digits > 0 && place < 2 => place += 1,
            _ => return None,
        }
    }
    (place > 0 && numbers[place].1 > 0).then_some(numbers)
}

/// A time of day, as milliseconds.
pub fn clock(text: &str) -> Option<Millis> {
    let time = match numbers_between(text, b":") {
        Some([(hour, _), (minute, _), (second, _)]) => NaiveTime::from_hms_opt(hour, minute, second)?,
        None => {
            let text = text.replace('\u{202f}', " ");
            ["%H:%M:%S%.f", "%I:%M:%S %p", "%I:%M %p"]
                .iter()
                .find_map(|format| NaiveTime::parse_from_str(&text, format).ok())?
        }
    };
    Some(i64::from(time.num_seconds_from_midnight()) * 1000 + i64::from(time.nanosecond() / 1_000_000))
}

/// The date's text, and the time of day that follows it.
fn split_clock(text: &str) -> Option<(&str, Millis)> {
    let text = text.strip_suffix(" UTC").or(text.strip_suffix(" GMT")).unwrap_or(text);
    let Some(colon) = text.bytes().position(|byte| byte == b':') else { return Some((text, 0)) };
    let space = text[..colon].bytes().rposition(|byte| byte == b' ')?;
    Some((text[..space].trim_end_matches([' ', ',']), clock(&text[space + 1..])?))
}

/// The parts of a date such as 31/01/2025, in their written order.
fn numeric_date(date: &str) -> Option<(u32, u32, i32)> {
    let [(first, ..=2), (second, ..=2), (year, digits)] = numbers_between(date, b"/.-")? else { return None };
    let century = match digits {
        4 => 0,
        2 if year < 70 => 2000,
        2 => 1900,
        _ => return None,
    };
    Some((first, second, (century + year) as i32))
}

fn midnight(date: NaiveDate) -> Option<Millis> {
    time::valid(date.and_time(NaiveTime::MIN).and_utc().timestamp_millis())
}

fn compact(text: &str) -> Option<Millis> {
    let is_shaped = [8, 14].contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_digit())
        && ["19", "20"].contains(&&text[..2]);
    if is_shaped { time::parse_iso(&format!("{}T{:0<6}", &text[..8], &text[8..])) } else { None }
}

fn number(text: &str) -> Option<f64> {
    if text.bytes().any(|byte| matches!(byte, b':' | b'/' | b' ')) {
        return None;
    }
    text.parse().or_else(|_| text.replace(',', ".").parse()).ok().filter(|number: &f64| number.is_finite())
}

/// Whether the text spells a date, in either order of day and month. Bare numbers do not count.
pub fn looks_like_date(text: &str) -> bool {
    number(text).is_none()
        && [false, true]
            .into_iter()
            .any(|month_first| TimeStyle { month_first, ..TimeStyle::default() }.read(text).is_some())
}

impl TimeStyle {
    /// Takes the style from `--time-format`, or else finds it from a column's cells. It reads no further than it must.
    pub fn settle(format: Option<&str>, cells: impl Iterator<Item = Result<(u64, String)>>) -> Result<Self> {
        if let Some(format) = format {
            return Self::given(format);
        }
        let mut open = None;
        let mut plain_cells = 0;
        let mut numbers = Vec::new();
        for cell in cells {
            let (line, text) = cell?;
            match split_clock(&text).and_then(|(date, _)| numeric_date(date)) {
                Some((first, second, _)) if (first > 12) != (second > 12) => {
                    return Ok(Self { month_first: second > 12, ..Self::default() });
                }
                // Nobody puts the month first between dots.
                Some((first, second, _))
                    if first != second
                        && first <= 12
                        && !text.split(' ').next().is_some_and(|date| date.contains('.')) =>
                {
                    open.get_or_insert((line, text));
                }
                Some(_) => {}
                None => {
                    plain_cells += 1;
                    numbers.extend(number(&text).map(|value| (SERIAL_DAYS.contains(&value), compact(&text).is_some())));
                }
            }
            if open.is_none() && plain_cells >= 1000 {
                break;
            }
        }
        if let Some((line, text)) = open {
            refuse!(
                "line {line}: {} may have the day or the month first, and no other row settles it; pass --time-format dmy or --time-format mdy",
                quoted(&text)
            );
        }
        let all = |test: fn(&(bool, bool)) -> bool| !numbers.is_empty() && numbers.iter().all(test);
        let numbers = match (all(|number| number.0), all(|number| number.1)) {
            (true, _) => Numbers::SerialDays,
            (_, true) => Numbers::Compact,
            _ => Numbers::Epoch,
        };
        Ok(Self { numbers, ..Self::default() })
    }

    /// For a database or a typed column, whose numbers are not a spreadsheet's.
    pub fn without_serial_days(self) -> Self {
        if self.numbers == Numbers::SerialDays { Self::default() } else { self }
    }

    /// `dmy` or `mdy`, for a column whose dates are written as this one is and could be read either way.
    pub fn order_for(&self, text: &str) -> Option<&'static str> {
        let is_open = self.pattern.is_none() && split_clock(text).and_then(|(date, _)| numeric_date(date)).is_some();
        is_open.then_some(if self.month_first { "mdy" } else { "dmy" })
    }

    pub fn given(format: &str) -> Result<Self> {
        if format.contains('%') {
            require!(
                !StrftimeItems::new(format).any(|item| item == Item::Error),
                "--time-format {} is not a valid strftime pattern",
                quoted(format)
            );
            return Ok(Self { pattern: Some(format.to_owned()), ..Self::default() });
        }
        match format.chars().next().map(|first| first.to_ascii_lowercase()) {
            Some('d' | 'e' | 'i' | 'y') => Ok(Self::default()),
            Some('m') => Ok(Self { month_first: true, ..Self::default() }),
            _ => refuse!(
                "--time-format {} is unknown; use dmy, mdy, epoch, or a pattern such as \"%d/%m/%Y %H:%M\"",
                quoted(format)
            ),
        }
    }

    pub fn parse(&self, text: &str) -> Result<Millis> {
        self.read(text.trim()).ok_or_else(|| {
            let order = if self.month_first { "month" } else { "day" };
            match (&self.pattern, split_clock(text).and_then(|(date, _)| numeric_date(date))) {
                (None, Some(_)) => bad_input!(
                    "{} is not a date with the {order} first, as the other rows have it; see --time-format",
                    quoted(text)
                ),
                _ => bad_input!("{} is not a time that can be read; see --time-format", quoted(text)),
            }
        })
    }

    fn read(&self, text: &str) -> Option<Millis> {
        if let Some(pattern) = &self.pattern {
            return by_pattern(text, pattern).or_else(|| time::parse_iso(text));
        }

        if let Some(value) = number(text) {
            return match self.numbers {
                Numbers::Epoch => time::from_epoch(value),
                // A spreadsheet shows the day's fraction to about a second.
                Numbers::SerialDays => SERIAL_DAYS
                    .contains(&value)
                    .then(|| ((value - SERIAL_OF_1970) * DAY as f64 / 1e3).round() as Millis * 1000),
                Numbers::Compact => compact(text),
            };
        }
        let spelled = || {
            let (date, clock) = split_clock(text)?;
            let date = match numeric_date(date) {
                Some((month, day, year)) if self.month_first => NaiveDate::from_ymd_opt(year, month, day),
                Some((day, month, year)) => NaiveDate::from_ymd_opt(year, month, day),
                None => UNAMBIGUOUS_DATES
                    .iter()
                    .find_map(|format| NaiveDate::parse_from_str(date, format).ok().filter(|date| date.year() >= 1000)),
            };
            Some(midnight(date?)? + clock)
        };
        time::parse_iso(text)
            .or_else(spelled)
            .or_else(|| time::valid(chrono::DateTime::parse_from_rfc2822(text).ok()?.timestamp_millis()))
    }
}

fn by_pattern(text: &str, pattern: &str) -> Option<Millis> {
    let mut parsed = Parsed::new();
    let rest = chrono::format::parse_and_remainder(&mut parsed, text, StrftimeItems::new(pattern)).ok()?;
    let offset = i64::from(parsed.offset().unwrap_or(0)) * 1000;
    match parsed.to_naive_datetime_with_offset(0) {
        Ok(moment) if rest.is_empty() => time::valid(moment.and_utc().timestamp_millis() - offset),
        Ok(_) => None,
        // A pattern for the date alone also serves cells that have a time of day.
        Err(_) => Some(midnight(parsed.to_naive_date().ok()?)? + if rest.is_empty() { 0 } else { clock(rest.trim())? }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn first(cells: &[&str], format: Option<&str>) -> Result<String> {
        TimeStyle::settle(format, cells.iter().map(|text| Ok((1, text.to_string()))))?.parse(cells[0]).map(time::format)
    }

    #[test]
    fn reads_the_spellings_of_one_moment() {
        for cells in [
            &["2025-02-03 18:00"][..],
            &["03/02/2025 18:00", "13/02/2025"],
            &["2/3/25 6:00 PM", "2/13/25"],
            &["03.02.2025 18:00:00"],
            &["2025/2/3 18:00"],
            &["3-Feb-25 18:00"],
            &["3-Feb-2025 18:00"],
            &["February 3, 2025, 6:00 pm"],
            &["Mon, 03 Feb 2025 19:00:00 +0100"],
            &["45691.75"],
            &["45691,75"],
            &["20250203180000"],
            &["1738605600"],
            &["1738605600000"],
        ] {
            assert_eq!(first(cells, None).unwrap(), "2025-02-03T18:00:00.000Z", "{cells:?}");
        }
    }

    #[test]
    fn an_open_order_of_day_and_month_takes_a_flag() {
        assert!(first(&["03/02/2025", "04/02/2025"], None).unwrap_err().to_string().contains("--time-format"));
        for format in ["mdy", "MM/dd/yyyy", "%m/%d/%Y"] {
            assert_eq!(first(&["03/02/2025 10:30"], Some(format)).unwrap(), "2025-03-02T10:30:00.000Z");
        }
    }
}
