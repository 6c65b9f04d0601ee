//! These stages complete a model's folder with its small tables and its manifest.

pub mod catalogue;
pub mod copy;
pub mod factor;
pub mod manifest;
