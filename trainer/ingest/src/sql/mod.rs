//! Fetches a source's rows from a database, a Delta table or files, and runs its SQL.

pub mod conditions;
mod databases;
mod delta;
mod exports;
mod fetching;
mod files;
mod functions;
mod operators;
mod provider;
mod request;
mod row_query;
mod selected;
mod session;
mod spool;
mod urls;

pub use databases::list_columns;
pub use fetching::{Fetched, Part, fetch};
pub use request::{FetchRequest, KnownFiles};
pub use selected::selected_names;
pub use urls::{is_database, quote_for, quote_name, without_password};
