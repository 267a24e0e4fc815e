//! A file, the environment and flags, read into one validated value.
//!
//! The `config` crate merges the three into one tree, whose leaves are text that knows where it was written. The
//! reader in `table` types them, and collects every mistake instead of stopping at the first.

mod bus;
mod conflicts;
mod endpoint;
mod error;
mod file;
mod flags;
mod keys;
mod listener;
mod listening;
pub mod mbusd;
mod model;
pub mod parse;
mod read_ahead;
mod root;
mod routing;
mod rules;
mod sources;
mod table;
pub mod text;
mod tree;
mod variables;
mod warnings;

pub use error::Error;
pub use flags::Flags;
pub use keys::closest;
pub use model::*;
pub use root::DEFAULT_HTTP;
pub use sources::{DEFAULT_FILE, Sources, read_file};
pub use table::Table;
