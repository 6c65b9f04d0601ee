//! Modules whose items have moved to other crates unchanged. The lists are spelled out, so that they cannot grow.

pub mod effort {
    pub use crossrec_base::effort::{Exhausted, check, check_step, is_exhausted, require, within};
}

pub mod error {
    pub use crossrec_base::error::{
        BadFile, BadInput, contain_panic, describe, exit_status, is_bad_input, nearest, printable, quoted, quoted_list,
    };
}

pub mod limits {
    pub use crossrec_base::limits::{
        ANSWER_BYTES, ARCHIVE_FILES, BATCH_BYTES, BATCH_EVENTS, BIAS, BLACKLIST_ITEMS, BOOST_VALUES, CONFIG_BYTES,
        CORRELATORS_PER_INDICATOR, EVENT_KINDS, HISTORY_EVENTS, ID_BYTES, IDS_PER_PERSON, LEARNED_CORRELATORS_PER_ITEM,
        LINE_BYTES, LIST_LENGTH, NESTING, PINS, PLACEMENTS, PROPERTIES_BYTES, QUERY_BYTES, QUERY_VALUES, RESULT_WINDOW,
        RULES, SHAPING_RULES, STORED_NESTING, TABLE_COLUMNS, UNPACKED_BYTES, UNPACKED_RATIO, VARIANTS,
    };
}

pub mod terminal {
    pub use crossrec_base::terminal::{count, warn};
}

pub mod text {
    pub use crossrec_base::text::{decode, evident_encoding, straighten};
}

pub mod time {
    pub use crossrec_base::time::{
        DAY, Millis, NO_TIME, format, from_epoch, next_arrival, now, parse_duration, parse_iso, parse_plain_iso,
        reserve_arrivals, valid,
    };
}

pub mod properties {
    pub use crossrec_events::properties::ItemState;
}

pub mod scratch {
    pub use crossrec_store::scratch::Workspace;
}

pub mod store {
    pub use crossrec_store::{FileInfo, Store, block_on, if_found, is_not_found, is_unreachable, lies_within, locate};

    pub mod pages {
        pub use crossrec_store::pages::{Chunk, Column, Distinct, Plain, file, text_chunk};
    }

    pub mod parquet {
        pub use crossrec_store::parquet::{BATCH_ROWS, Batches, ParquetFile, encode, table};
    }
}

pub mod content {
    pub use crate::models::tags::tags;
}
