//! The stated limits on input. `docs/limits.md` lists them.

pub const ID_BYTES: usize = 1024;
/// The longest line. It is also the limit on one JSON event and on one row of a table.
pub const LINE_BYTES: usize = 1 << 20;
/// The most that one event's properties may take as JSON text.
pub const PROPERTIES_BYTES: usize = 256 << 10;
pub const NESTING: usize = 32;
/// Properties that are in the store already are read up to this depth, which the parser can still hold in a model.
pub const STORED_NESTING: usize = 100;
pub const CONFIG_BYTES: usize = 8 << 20;
pub const EVENT_KINDS: usize = 100;
pub const CORRELATORS_PER_INDICATOR: usize = 10_000;
/// `learned` holds a square of this size per item.
pub const LEARNED_CORRELATORS_PER_ITEM: usize = 5_000;

/// A compressed file may unpack to this many times its size, or to [`UNPACKED_BYTES`] if that is more.
pub const UNPACKED_RATIO: u64 = 200;
pub const UNPACKED_BYTES: u64 = 1 << 30;
pub const ARCHIVE_FILES: usize = 10_000;
/// The most columns of JSON or Parquet that is read as a table, nested ones included.
pub const TABLE_COLUMNS: usize = 2_000;
/// The most cells in a row of delimited text or of a workbook. Excel has 16,384 columns.
pub const ROW_CELLS: usize = 20_000;

pub const BATCH_EVENTS: usize = 10_000;
pub const BATCH_BYTES: usize = 32 << 20;

pub const QUERY_BYTES: usize = 8 << 20;
/// Counted before a query is parsed, so that its memory is bounded.
pub const QUERY_VALUES: usize = 1_200_000;
/// The properties and reasons in one answer.
pub const ANSWER_BYTES: usize = 32 << 20;
/// A query sees this many of a user's newest events of each kind from the model, and as many since.
pub const HISTORY_EVENTS: usize = 10_000;
pub const RESULT_WINDOW: usize = 10_000;
pub const BLACKLIST_ITEMS: usize = 100_000;
/// The most entries in each of `itemSet`, `history`, `iids`, `withProperties` and a rule's `values`.
pub const LIST_LENGTH: usize = 10_000;
/// The most entries in each of `fields`, `ranges` and `eventNames`.
pub const RULES: usize = 100;
/// Every boosted value is a clause of its own on a search server.
pub const BOOST_VALUES: usize = 300;
pub const BIAS: f64 = 1e9;
/// The most entries in each of `diversity`, `promote` and `weightBy`.
pub const SHAPING_RULES: usize = 10;
/// The longest `text` of a query.
pub const TEXT_BYTES: usize = 10_000;
/// A power in `weightBy` may lie this far from 0.
pub const POWER: f64 = 4.0;
/// `item`, `itemSet` and `text` give at most this many items a score. Each is a clause of its own on a search server.
pub const LISTED_ITEMS: usize = 500;
pub const PINS: usize = 100;
pub const PLACEMENTS: usize = 200;
pub const VARIANTS: usize = 20;
pub const SOURCES: usize = 100;
/// A `$merge` that would give one person more ids has no effect.
pub const IDS_PER_PERSON: usize = 100;
