//! Names that a release made public, and that the programs no longer use. Each only converts to its successor.
#![allow(deprecated)]

pub mod impressions;
