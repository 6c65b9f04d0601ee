//! What a server takes in and writes out later: events and impressions.

pub mod impression_log;
pub mod intake;
mod wakeup;
