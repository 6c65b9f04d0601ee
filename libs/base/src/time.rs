//! Instants and durations, in milliseconds.

use crate::error::quoted;
use arrow::compute::kernels::cast_utils::string_to_datetime;
use chrono::{DateTime, Datelike, NaiveDateTime, Timelike, Utc};

pub type Millis = i64;

/// The time of an event that has none: older than any other.
pub const NO_TIME: Millis = i64::MIN;
pub const DAY: Millis = 86_400_000;

/// Years 0 to 9999, which ISO 8601 can spell.
pub const VALID: std::ops::Range<Millis> = -62_167_219_200_000..253_402_300_800_000;

pub fn now() -> Millis {
    crate::clock::read() / 1_000_000
}

/// Nanoseconds since 1970, different and larger at each call, so that arrival orders events with equal times.
pub fn next_arrival() -> i64 {
    reserve_arrivals(1)
}

/// The first of `count` consecutive arrivals.
pub fn reserve_arrivals(count: usize) -> i64 {
    crate::clock::reserve_arrivals(count)
}

pub fn valid(time: Millis) -> Option<Millis> {
    VALID.contains(&time).then_some(time)
}

/// Reads ISO 8601, with `T` or a space, down to a bare date. A time without a zone is UTC.
pub fn parse_iso(text: &str) -> Option<Millis> {
    let text = text.trim();
    // Callers try any text, and the parsers are slow to refuse one.
    if text.len() < 10 || !text.as_bytes()[..4].iter().all(u8::is_ascii_digit) {
        return None;
    }
    // Java adds the zone's name after its offset, as in `+02:00[Europe/Paris]`.
    let text = text.strip_suffix(']').and_then(|rest| rest.split_once('[')).map_or(text, |(time, _)| time);
    let time = string_to_datetime(&Utc, text).ok().or_else(|| parse_short_iso(text))?;
    valid(time.timestamp_millis())
}

/// Reads the two forms that Arrow's parser lacks: one without seconds, and one without separators.
fn parse_short_iso(text: &str) -> Option<DateTime<Utc>> {
    let text = text.trim_end_matches(" UTC").replacen('T', " ", 1);
    ["%Y-%m-%d %H:%M", "%Y%m%d %H%M%S%.f"].into_iter().find_map(|format| {
        let unzoned = NaiveDateTime::parse_from_str(&text, format).map(|time| time.and_utc());
        unzoned.or_else(|_| DateTime::parse_from_str(&text, &format!("{format} %#z")).map(|time| time.to_utc())).ok()
    })
}

/// Reads seconds, milliseconds, microseconds or nanoseconds since 1970; the size tells them apart from 1973 on.
pub fn from_epoch(number: f64) -> Option<Millis> {
    let millis = match number.abs() {
        size if size < 1e11 => number * 1e3,
        size if size < 1e14 => number,
        size if size < 1e17 => number / 1e3,
        _ => number / 1e6,
    };
    if number.is_finite() { valid(millis.round() as i64) } else { None }
}

pub fn format(time: Millis) -> String {
    let mut text = Vec::new();
    append(time, &mut text);
    String::from_utf8(text).unwrap_or_default()
}

/// Writes what [`format`] gives, without an allocation.
#[inline]
pub fn append(time: Millis, text: &mut Vec<u8>) {
    let time = DateTime::from_timestamp_millis(time.clamp(VALID.start, VALID.end - 1)).unwrap_or_default().naive_utc();
    let mut spelled = *b"0000-00-00T00:00:00.000Z";
    let date = [(0..4, time.year() as u32), (5..7, time.month()), (8..10, time.day())];
    let clock = [(11..13, time.hour()), (14..16, time.minute()), (17..19, time.second())];
    for (places, mut number) in date.into_iter().chain(clock).chain([(20..23, time.nanosecond() / 1_000_000)]) {
        for digit in spelled[places].iter_mut().rev() {
            *digit = b'0' + (number % 10) as u8;
            number /= 10;
        }
    }
    text.extend_from_slice(&spelled);
}

/// Reads seconds, or text such as `3 days` or `1.5h`.
pub fn parse_duration(text: &str) -> Result<Millis, String> {
    let spelled = text.trim().to_lowercase();
    if spelled.split(|c: char| !c.is_alphabetic()).any(|unit| unit == "m") {
        return Err(format!("the unit in {} could mean minutes or months; write it out", quoted(text)));
    }
    let with_units = || Some(humantime::parse_duration(&spelled).ok()?.as_secs_f64());
    match spelled.parse().ok().or_else(with_units) {
        Some(seconds) if seconds >= 0.001 => Ok((seconds * 1e3).min((VALID.end - VALID.start) as f64) as Millis),
        _ => {
            Err(format!("expected a positive duration, in seconds or as text such as \"3 days\", not {}", quoted(text)))
        }
    }
}

/// Reads a duration that decides which events count. Whoever gives a small number for it most likely means days.
pub fn parse_window(text: &str) -> Result<Millis, String> {
    let window = parse_duration(text)?;
    let number = text.trim();
    if window < DAY && number.parse::<f64>().is_ok() {
        return Err(format!(
            "{number} has no unit, and would mean seconds; write \"{number} days\" or \"{number} seconds\""
        ));
    }
    Ok(window)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_the_spellings_of_one_instant() {
        for text in [
            "2015-10-05T21:02:00.000Z",
            "2015-10-05T14:02:00.000-0700",
            "2015-10-05 23:02:00+02",
            "2015-10-05 21:02:00 UTC",
            "2015-10-05T21:02",
            "2015-10-05T21:02Z",
            "20151005T210200Z",
        ] {
            assert_eq!(parse_iso(text), Some(1_444_078_920_000), "{text}");
        }
        assert_eq!(parse_iso("1970-01-02"), Some(DAY));
        for text in ["2015-13-05", "ISO8601-date", "1444078920", "05-10-2015 10:00"] {
            assert_eq!(parse_iso(text), None, "{text}");
        }
        assert_eq!([1_444_078_920.0, 1_444_078_920_000.0].map(from_epoch), [Some(1_444_078_920_000); 2]);
    }

    #[test]
    fn reads_durations() {
        for text in ["3 days", "259200", "72 Hours", "3d", "4320 min"] {
            assert_eq!(parse_window(text), Ok(3 * DAY), "{text}");
        }
        for text in ["soon", "-1", "0", "NaN", "6M", "6 m", "1h 30m"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_window_under_a_day_needs_a_unit() {
        assert_eq!(parse_duration("365"), Ok(365_000));
        assert_eq!(parse_window("365 seconds"), Ok(365_000));
        assert!(parse_window("365").unwrap_err().contains("365 days"));
    }
}
