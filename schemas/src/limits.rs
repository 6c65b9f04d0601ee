//! The stated limits on input. `docs/limits.md` lists them.

pub const ID_BYTES: usize = 1024;
/// Also the limit on one JSON event and on one row of a table.
pub const LINE_BYTES: usize = 1 << 20;
/// All of one event's properties, as JSON text.
pub const PROPERTIES_BYTES: usize = 256 << 10;
pub const NESTING: usize = 32;
pub const CONFIG_BYTES: usize = 8 << 20;
pub const EVENT_KINDS: usize = 100;
pub const CORRELATORS_PER_INDICATOR: usize = 10_000;
/// `learned` holds a square of this size per item.
pub const LEARNED_CORRELATORS_PER_ITEM: usize = 5_000;

pub const BATCH_EVENTS: usize = 10_000;
pub const BATCH_BYTES: usize = 32 << 20;

pub const QUERY_BYTES: usize = 8 << 20;
pub const RESULT_WINDOW: usize = 10_000;
pub const BLACKLIST_ITEMS: usize = 100_000;
/// For each of `itemSet`, `history`, `iids`, `withProperties` and a rule's `values`.
pub const LIST_LENGTH: usize = 10_000;
/// For each of `fields`, `ranges` and `eventNames`.
pub const RULES: usize = 100;
/// Every boosted value is a clause of its own on a search server.
pub const BOOST_VALUES: usize = 300;
pub const BIAS: f64 = 1e9;
