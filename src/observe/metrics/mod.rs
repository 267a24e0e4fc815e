//! The Prometheus exposition. `families` and `scheduling` declare the metrics, and docs/metrics.md describes each.
//!
//! A scrape copies the totals into a [`Snapshot`], and renders that on its own thread.

mod families;
mod family;
mod process;
mod scheduling;
mod snapshot;

use std::sync::LazyLock;

use prometheus::TextEncoder;

use self::family::Family;
pub use self::snapshot::Snapshot;

static FAMILIES: LazyLock<Vec<Family>> = LazyLock::new(families::all);

/// One family at a time, so that a scrape never holds the whole text.
pub fn render(snapshot: Snapshot) -> impl Iterator<Item = String> {
    // The encoder refuses a family only for having no series, and then there is nothing to show.
    FAMILIES.iter().filter_map(move |family| TextEncoder::new().encode_to_string(&[family.collect(&snapshot)]).ok())
}
