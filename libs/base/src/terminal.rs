//! Text for a person at a terminal.

use crate::error::printable;
use crate::messages::say;

pub use crate::messages::speaks_json;

/// Says what the program is doing.
pub fn inform(message: &str) {
    say("INFO", "", message);
}

/// A number with commas between its thousands.
pub fn count(number: u64) -> String {
    let mut text = number.to_string();
    (1..text.len()).rev().skip(2).step_by(3).for_each(|at| text.insert(at, ','));
    text
}

pub fn warn<T: AsRef<str>>(warnings: impl IntoIterator<Item = T>) {
    for warning in warnings {
        say("WARN", "warning: ", &printable(warning.as_ref()));
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn thousands_are_set_apart() {
        assert_eq!([0, 999, 1000, 123_456, 1_234_567].map(super::count), ["0", "999", "1,000", "123,456", "1,234,567"]);
    }
}
