//! What a server takes in and writes out later: events and impressions.

pub mod events;
pub mod impression_log;
mod wakeup;
