//! What a server is started with: its flags, its apps and their keys.

pub mod app_configs;
pub mod keys;
pub mod options;
