//! Numbers with either decimal mark, and with marks between their thousands.

use anyhow::Result;
use crossrec_base::error::quoted;
use crossrec_base::refuse;
use serde_json::Value;

/// More digits than a float keeps make a code, not a quantity.
const MOST_DIGITS: usize = 15;
const CURRENCIES: &str = "$ € £ ¥ ₹ ₩ ₽ ₺ ₪ US$ A$ C$ R$ kr kr. zł Kč Ft 円 元 AED ARS AUD BRL CAD CHF CLP CNY COP CZK DKK EUR GBP HKD HUF IDR ILS INR JPY KRW MXN MYR NOK NZD PHP PLN RON RUB SAR SEK SGD THB TRY TWD UAH USD VND ZAR";

/// Reads a number. Text with a leading zero, such as `007`, is none.
pub fn parse(text: &str, decimal: char) -> Option<f64> {
    let is_plain = matches!(text.as_bytes(), [b'1'..=b'9', ..] | [b'0', b'.', ..]) && text.len() <= MOST_DIGITS;
    if is_plain
        && text.bytes().all(|byte| byte.is_ascii_digit() || (byte == b'.' && decimal == '.'))
        && !text.ends_with('.')
    {
        return text.parse().ok();
    }
    let text = text.replace('\u{2212}', "-");
    // Only with its sign is an exponent told from a code such as 12E3.
    if let Some((digits, power)) = text.split_once(['E', 'e']).filter(|(_, power)| power.starts_with(['+', '-'])) {
        let number = format!("{}e{}", parse(digits, decimal)?, power.parse::<i16>().ok()?).parse().ok();
        return number.filter(|number: &f64| number.is_finite());
    }
    let unsigned = text.strip_prefix('-').unwrap_or(&text);
    let (whole, fraction) =
        unsigned.split_once(decimal).map_or((unsigned, None), |(whole, fraction)| (whole, Some(fraction)));
    let groups: Vec<&str> =
        whole.split([if decimal == '.' { ',' } else { '.' }, ' ', '\u{a0}', '\u{202f}', '\'', '’']).collect();
    let is_digits = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
    let is_grouped = groups.len() == 1 || (groups[0].len() <= 3 && groups[1..].iter().all(|group| group.len() == 3));
    let digits = groups.concat();
    let is_plain = (digits == "0" || !digits.starts_with('0')) && digits.len() <= MOST_DIGITS;
    let has_whole = groups.iter().all(|group| is_digits(group)) || (whole.is_empty() && fraction.is_some());
    let sign = if text.starts_with('-') { "-" } else { "" };
    (has_whole && is_grouped && is_plain && fraction.is_none_or(is_digits))
        .then(|| format!("{sign}0{digits}.{}", fraction.unwrap_or("0")).parse().ok())?
}

/// Splits a price such as `$12`, `9,50 €` or `15.00 USD` into its number and its currency. Other text has none.
pub fn split_currency(text: &str) -> (&str, &str) {
    if let [b'0'..=b'9'] | [b'0'..=b'9', .., b'0'..=b'9'] = text.as_bytes() {
        return (text, "");
    }
    let is_digit = |c: char| c.is_ascii_digit() || c == '-' || c == '\u{2212}';
    let Some((start, end)) = text.find(is_digit).zip(text.rfind(|c: char| c.is_ascii_digit())) else {
        return (text, "");
    };
    let before = text[..start].trim();
    let after = text[end + 1..].trim_start_matches(",-").trim();
    let currency = if before.is_empty() { after } else { before };
    let is_price = (before.is_empty() || after.is_empty()) && CURRENCIES.split(' ').any(|known| known == currency);
    // Without a space, letters and digits make a code such as USD100.
    let is_apart = !currency.bytes().all(|byte| byte.is_ascii_uppercase()) || text.contains(char::is_whitespace);
    match text.get(start..=end) {
        Some(number) if is_price && is_apart => (number, currency),
        _ => (text, ""),
    }
}

/// `101` for `101.0`. Other text, such as `007.0` or `1.10`, stays.
#[inline]
pub fn whole_id(id: &str) -> &str {
    let Some(whole) = id.strip_suffix('0').and_then(|rest| rest.trim_end_matches('0').strip_suffix('.')) else {
        return id;
    };
    let is_plain = whole == "0"
        || (!whole.is_empty() && !whole.starts_with('0') && whole.bytes().all(|byte| byte.is_ascii_digit()));
    if is_plain { whole } else { id }
}

/// A number to compare with, whatever its marks and its currency. Accountants write -1 as `(1)` or `1-`.
#[inline]
pub fn amount(text: &str, decimal: char) -> Option<f64> {
    let plain = text.parse().ok().filter(|number: &f64| number.is_finite() && (decimal == '.' || !text.contains('.')));
    plain.or_else(|| {
        let in_brackets = text.strip_prefix('(').and_then(|rest| rest.strip_suffix(')'));
        let negated = in_brackets.or(text.strip_suffix('-').filter(|rest| !rest.ends_with(',')));
        let bare = split_currency(negated.unwrap_or(text)).0.replace(['$', '€', '£', '¥', '%'], "");
        let other_mark = if decimal == '.' { ',' } else { '.' };
        let number = parse(bare.trim(), decimal).or_else(|| parse(bare.trim(), other_mark))?;
        Some(if negated.is_some() { -number } else { number })
    })
}

pub fn to_json(number: f64) -> Value {
    if number.fract() == 0.0 && number.abs() < 1e15 { (number as i64).into() } else { number.into() }
}

/// What a column's cells say about its decimal mark.
#[derive(Default)]
pub struct DecimalEvidence {
    needs_point: bool,
    needs_comma: bool,
    /// A cell such as `1,234`, which reads differently with each mark.
    open: Option<(u64, String)>,
    pub has_text: bool,
}

impl DecimalEvidence {
    /// Returns whether the cell is a number with either mark.
    pub fn add(&mut self, line: u64, text: &str) -> bool {
        let readings = (parse(text, '.'), parse(text, ','));
        match readings {
            (None, None) => self.has_text = true,
            (Some(_), None) => self.needs_point = true,
            (None, Some(_)) => self.needs_comma = true,
            (point, comma) if point != comma => drop(self.open.get_or_insert_with(|| (line, text.to_owned()))),
            _ => {}
        }
        readings != (None, None)
    }

    /// The mark that the cells leave no doubt about.
    pub fn certain_mark(&self) -> Option<&'static str> {
        (self.needs_point != self.needs_comma && !self.has_text).then_some(if self.needs_point { "." } else { "," })
    }

    /// The decimal mark. `delimiter` is the file's, if it is text.
    pub fn mark(&self, given: Option<&str>, delimiter: Option<&str>) -> Result<char> {
        match (given, self.needs_point, self.needs_comma, &self.open) {
            (Some(given), ..) => Ok(if given == "," { ',' } else { '.' }),
            (_, true, true, _) => refuse!(
                "some numbers have a decimal point and others a decimal comma; make them alike, or pass --decimal"
            ),
            (_, _, true, _) => Ok(','),
            // Only those who write decimal commas save with semicolons, so elsewhere a point is what it seems.
            (_, false, _, Some((line, text))) if text.contains(',') || delimiter == Some(";") => {
                refuse!(
                    "line {line}: {} may have a decimal mark or a thousands mark; pass --decimal . or --decimal ,",
                    quoted(text)
                )
            }
            _ => Ok('.'),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_both_marks_and_leaves_codes_alone() {
        assert_eq!(["1234.5", "1,234.5", "1'234.50", "1.2345E+03"].map(|text| parse(text, '.')), [Some(1234.5); 4]);
        assert_eq!(["-1234,5", "-1.234,5", "\u{2212}1\u{a0}234,5"].map(|text| parse(text, ',')), [Some(-1234.5); 3]);
        assert_eq!(
            ["007", "1,23", "1e5", "", "-", "1.2.3", "1234567890123456"].map(|text| parse(text, '.')),
            [None; 7]
        );
    }

    #[test]
    fn a_price_has_one_known_currency() {
        let prices = ["$1,200.50", "9,50 €", "15.00 USD", "EUR -3", "12,- kr"].map(split_currency);
        assert_eq!(prices, [("1,200.50", "$"), ("9,50", "€"), ("15.00", "USD"), ("-3", "EUR"), ("12", "kr")]);
        assert!(["USD100", "2 kg", "$5 off", "12", "5-"].iter().all(|text| split_currency(text) == (text, "")));
    }

    #[test]
    fn another_cell_settles_what_one_leaves_open() {
        let mut evidence = DecimalEvidence::default();
        evidence.add(2, "1,234");
        assert!(evidence.mark(None, Some(";")).unwrap_err().to_string().contains("--decimal"));
        evidence.add(3, "2,5");
        assert_eq!(evidence.mark(None, Some(";")).unwrap(), ',');
    }
}
