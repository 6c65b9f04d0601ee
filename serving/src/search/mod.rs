//! Elasticsearch or OpenSearch as the back end: it runs the search plan, and everything else stays in the ranker.

mod bulk;
mod client;
mod documents;
mod index;
mod owner;
mod publish;
mod readable;
mod request;
mod searching;

pub use client::{Client, Unavailable, cause_of};
pub use index::SearchIndex;
