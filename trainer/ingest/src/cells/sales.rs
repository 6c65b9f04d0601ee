//! Whether a quantity or an order's status says that something was sold.

use super::names::{has_word, words};
use super::numbers;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Sale {
    Made,
    /// Nobody has paid yet, and somebody still may.
    Open,
    /// It was returned, refunded or cancelled.
    Undone,
}

/// The first entry with a word that fits decides, so an order that was refunded in part is still a sale.
const STATUSES: [(Sale, &str); 5] = [
    (Sale::Made, "partial"),
    (
        Sale::Undone,
        "refund return cancel void fail declin chargeback revers reject expir delet abandon =trash =fraud storn",
    ),
    (Sale::Made, "ship unship =delivered fulfil unfulfil pickup dispatch versend versandt"),
    (Sale::Open, "unpaid =not pending awaiting draft =cart basket checkout incomplete =hold holded unconfirmed =quote"),
    (
        Sale::Made,
        "=paid complet process =confirmed approv authori captur settl invoiced success succeed =done finished =sale \
         =sold purchas =order ordered =placed =created =new =open =active accepted received progress transit packed \
         bezahlt abgeschlossen",
    ),
];

/// `None` for a status that is not known.
pub fn of_status(status: &str) -> Option<Sale> {
    let words = words(status);
    STATUSES.iter().find(|(_, signs)| has_word(&words, signs)).map(|(sale, _)| *sale)
}

/// Whether the quantity is zero or below. Accountants write -1 as `(1)` or `1-`, and a unit may follow it.
#[inline]
pub fn is_return(quantity: &str) -> bool {
    if matches!(quantity.as_bytes(), [] | [b'1'..=b'9'] | [b'1'..=b'9', .., b'0'..=b'9']) {
        return false;
    }
    let number = quantity.trim_end_matches(|c: char| c.is_alphabetic() || c.is_whitespace());
    numbers::amount(number, '.').is_some_and(|amount| amount <= 0.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_status_is_a_sale_unless_it_says_otherwise() {
        for (sale, statuses) in [
            (Some(Sale::Made), &["wc-completed", "partially_refunded", "Awaiting Shipment", "PAID"][..]),
            (Some(Sale::Open), &["wc-on-hold", "Awaiting Payment", "not paid", "cart"]),
            (Some(Sale::Undone), &["Canceled", "voided", "Storniert"]),
            (None, &["closed", "3", "Texas"]),
        ] {
            assert!(statuses.iter().all(|status| of_status(status) == sale), "{statuses:?}");
        }
    }

    #[test]
    fn a_return_has_several_spellings() {
        assert!(["-1", "(1)", "1-", "-2 pcs", "0", "\u{2212}1,5"].into_iter().all(is_return));
        assert!(!["", "1", "1 pc", "0.5", "some", "-"].into_iter().any(is_return));
    }
}
