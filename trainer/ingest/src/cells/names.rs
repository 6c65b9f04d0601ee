//! What the usual names of columns, events and lines mean.

use heck::ToSnakeCase;
use itertools::Itertools;

/// What a column is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Role {
    User,
    Item,
    Event,
    Time,
    /// The time of day, where a table has it apart from the date.
    Clock,
    Rating,
    EntityType,
    TargetType,
    Properties,
    EventId,
    /// Only files in the store's own layout say when an event arrived.
    Arrival,
    // These tell what a row means, and a table need not fill them.
    Title,
    Quantity,
    Price,
    Status,
    /// A yes or a time in it says that the order was cancelled or returned.
    Cancellation,
    Order,
    /// Says whether the user did anything, as in a log of impressions.
    Outcome,
}

/// For each role, lists of names from the likeliest down: in lower case, without spaces or punctuation.
/// `*` stands for any start.
const USUAL_NAMES: [(Role, &[&str]); 16] = [
    (
        Role::User,
        &[
            "user userid uid customer customerid visitor visitorid entityid memberid clientid",
            "*customerid *userid customerno customernumber customercode customerkey custid custno customeruser accountid buyerid shopperid reviewerid",
            "email customeremail useremail emailaddress",
            "billingemail emailbilling billingemailaddress buyeremail contactemail",
            "userpseudoid anonymousid fullvisitorid cookieid deviceid distinctid",
            "session sessionid",
        ],
    ),
    (
        Role::Item,
        &[
            "itemid iid movieid productid sku stockcode articleid asin targetid targetentityid",
            "*sku *itemid *productid aid productcode itemcode articlenumber itemnumber variantid ean upc isbn",
            "articleno articlecode itemno productno productnumber partno partnumber prodid gtin barcode",
            "item movie product article target",
            "listingid bookid songid trackid gameid appid videoid animeid recipeid contentid",
        ],
    ),
    (Role::Event, &["event eventname eventtype action behavior behaviour behaviortype interaction feedbacktype"]),
    (
        Role::Time,
        &[
            "eventtimestamp eventtime",
            "time timestamp datetime ts",
            "createdat invoicedate orderdate purchasedate datecreated transactiondate",
            "date eventdate",
        ],
    ),
    (Role::Rating, &["rating piorating stars"]),
    (Role::EntityType, &["entitytype"]),
    (Role::TargetType, &["targetentitytype"]),
    (Role::Properties, &["properties"]),
    (Role::EventId, &["eventid"]),
    (
        Role::Title,
        &["*itemname *productname *producttitle *itemtitle prodname title", "item product", "*description", "name"],
    ),
    (
        Role::Quantity,
        &["quantity qty", "*itemquantity *productquantity *itemqty qtyordered quantityordered units menge"],
    ),
    (Role::Price, &["price unitprice", "*itemprice *productprice"]),
    (
        Role::Status,
        &[
            "orderstatus orderstate financialstatus paymentstatus paymentstate",
            "status state poststatus transactionstatus transactiontype",
        ],
    ),
    (
        Role::Cancellation,
        &["cancelled canceled iscancelled iscanceled cancelledat canceledat returned isreturned returnedat isrefunded"],
    ),
    (
        Role::Order,
        &[
            "orderid ordernumber orderno invoiceno invoicenumber invoiceid incrementid",
            "order invoice *transactionid receiptid basketid",
        ],
    ),
    (
        Role::Outcome,
        &[
            "click clicked clicks isclick isclicked wasclicked hasclicked clk label",
            "vote voted votedup thumbs thumb thumbsup like liked islike isliked recommended isrecommended feedback reward",
            "purchased ispurchased ispurchase bought converted conversion watched",
        ],
    ),
];

pub fn plain(name: &str) -> String {
    name.chars().filter(|c| c.is_alphanumeric()).take(60).flat_map(char::to_lowercase).collect()
}

/// Letter case, spaces and punctuation do not count.
pub fn same_name(a: &str, b: &str) -> bool {
    a == b || (!plain(a).is_empty() && plain(a) == plain(b))
}

impl Role {
    /// How likely a column of this name is to have the role; 0 is the likeliest.
    pub fn rank(self, name: &str) -> Option<usize> {
        let name = plain(name);
        let (_, ranks) = USUAL_NAMES.iter().find(|(role, _)| *role == self)?;
        let fits = |usual: &str| usual.strip_prefix('*').map_or(usual == name, |end| name.ends_with(end));
        ranks.iter().position(|names| names.split(' ').any(fits))
    }

    pub fn is_usual(name: &str) -> bool {
        USUAL_NAMES.iter().any(|(role, _)| *role < Self::Title && role.rank(name).is_some())
    }

    pub fn word(self) -> String {
        match self {
            Self::Clock => "time of day".to_owned(),
            _ => format!("{self:?}").to_snake_case().replace('_', " "),
        }
    }

    pub fn flag(self) -> String {
        if self == Self::Event { "--event-column".into() } else { format!("--{}", self.word()) }
    }
}

/// Splits a name into lower-case words. A capital after a small letter starts a word too.
pub fn words(text: &str) -> Vec<String> {
    let mut spaced = String::new();
    for (before, c) in [' '].into_iter().chain(text.chars().take(200)).tuple_windows() {
        spaced.extend((before.is_lowercase() && c.is_uppercase()).then_some(' '));
        spaced.extend(c.to_lowercase());
    }
    spaced.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty()).map(str::to_owned).collect()
}

/// What an event's name or an order's status says, from the best sign of a wish to own the item down.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Meaning {
    Purchase,
    /// A checkout, a booking or a subscription.
    Commitment,
    Approval,
    Use,
    Unknown,
    /// A step on the way, such as a cart or a checkout that was begun.
    Step,
    Glance,
    /// A refund, a cancellation or a failure.
    Reversal,
    Dislike,
}

/// The first entry with a word that fits decides.
const MEANINGS: [(Meaning, &str); 8] = [
    (Meaning::Dislike, "dislik unlik downvot =hate =hide =down =not"),
    (
        Meaning::Reversal,
        "refund return cancel void fail declin chargeback revers reject expir remov delet abandon unsubscr unfav =trash =fraud storn",
    ),
    (Meaning::Glance, "view pageview click impress search =pv visit brows open scroll"),
    (Meaning::Step, "begin =begun start initiat step =info add cart basket pending attempt select updat enter draft"),
    (Meaning::Purchase, "purchas =buy =buys bought order transaction conver payment =paid =sale =sales =sold kauf"),
    (Meaning::Commitment, "checkout book subscri"),
    (Meaning::Approval, "rate rating like =star =starred fav love upvot"),
    (Meaning::Use, "watch play listen download read"),
];

impl Meaning {
    pub fn of(name: &str) -> Self {
        let words = words(name);
        MEANINGS.iter().find(|(_, signs)| has_word(&words, signs)).map_or(Self::Unknown, |(meaning, _)| *meaning)
    }
}

/// A word fits if it starts with one of the signs. A sign that starts with `=` must be the whole word.
pub fn has_word(words: &[String], signs: &str) -> bool {
    let fits = |sign: &str, word: &String| sign.strip_prefix('=').map_or(word.starts_with(sign), |whole| word == whole);
    signs.split(' ').any(|sign| words.iter().any(|word| fits(sign, word)))
}

/// Reads a cell that says yes or no, such as a click's 1 or 0 and a vote's 1 or -1.
pub fn is_yes(text: &str) -> Option<bool> {
    let is_among = |words: &str| words.split(' ').any(|word| word.eq_ignore_ascii_case(text));
    match text.parse::<f64>() {
        Ok(number) => Some(number > 0.0),
        _ if is_among("true t yes y up like") => Some(true),
        _ => is_among("false f no n down dislike").then_some(false),
    }
}

/// Ids that shops give to everyone whom they do not know.
#[inline]
pub fn is_placeholder(id: &str) -> bool {
    const WORDS: [&str; 9] = ["guest", "anonymous", "anon", "unknown", "none", "null", "undefined", "nan", "-1"];
    match id.as_bytes() {
        [b'1'..=b'9', ..] => false,
        bytes => {
            bytes.iter().all(|byte| matches!(byte, b'0' | b'-'))
                || WORDS.iter().any(|word| id.eq_ignore_ascii_case(word))
        }
    }
}

/// Whether a line of an invoice is for postage, a fee or the like. Such titles are short, and end in the word.
pub fn is_no_product(title: &str) -> bool {
    const ALONE: &str = "manual tip tax vat samples sample custom amount,giftcard";
    const LAST: &str = "postage shipping delivery carriage freight fee fees charge charges commission discount coupon gratuity adjustment debt surcharge versand versandkosten";
    let last = title.rsplit(|c: char| !c.is_alphanumeric()).next().unwrap_or_default();
    let is_among = |list: &str| list.split([' ', ',']).any(|word| word.eq_ignore_ascii_case(last));
    title.len() <= 24 && (is_among(LAST) || (last.len() == title.len() && is_among(ALONE)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_step_or_a_reversal_is_no_purchase_whatever_else_it_says() {
        let names = [
            "Order Completed",
            "Order Refunded",
            "begin_checkout",
            "add_payment_info",
            "checkoutStarted",
            "dislike",
            "star",
        ];
        let step = Meaning::Step;
        let expected = [Meaning::Purchase, Meaning::Reversal];
        assert_eq!(
            names.map(Meaning::of),
            [expected[0], expected[1], step, step, step, Meaning::Dislike, Meaning::Approval]
        );
    }

    #[test]
    fn postage_is_no_product_and_a_piping_tip_is() {
        assert_eq!(
            ["DOTCOM POSTAGE", "Tip", "Piping tip", "Shipping box", "Coffee"].map(is_no_product),
            [true, true, false, false, false]
        );
    }
}
