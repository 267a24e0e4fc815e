//! The listeners of a configuration, in one table that all buses share.

use std::sync::Arc;

use crate::config::Listener;

/// In the order of their names. A clone is the same table.
#[derive(Clone, Default)]
pub struct ListenerTable(Arc<[Arc<Listener>]>);

/// What a reload does to the listeners. It is worked out once, for all buses.
pub struct ListenerChange {
    pub current: ListenerTable,
    pub removed: ListenerTable,
    /// Whether each index still means the listener of the same name.
    pub keeps_indexes: bool,
    /// Whether any of the current ones has a `priority`.
    pub has_priorities: bool,
}

impl ListenerTable {
    pub fn change_to(&self, listeners: &[Listener]) -> ListenerChange {
        let mut sorted: Vec<_> = listeners.iter().cloned().map(Arc::new).collect();
        sorted.sort_by(|a, b| a.name.cmp(&b.name));
        let current = Self(sorted.into());
        let removed = Self(self.iter().filter(|old| current.index_of(&old.name).is_none()).cloned().collect());
        let keeps_indexes = removed.0.is_empty() && self.0.len() == current.0.len();
        let has_priorities = current.iter().any(|listener| listener.priority > 0);
        ListenerChange { current, removed, keeps_indexes, has_priorities }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Arc<Listener>> {
        self.0.iter()
    }

    pub fn get(&self, index: usize) -> Option<&Listener> {
        self.0.get(index).map(Arc::as_ref)
    }

    pub fn index_of(&self, name: &str) -> Option<usize> {
        self.0.binary_search_by(|listener| (*listener.name).cmp(name)).ok()
    }

    /// Whether the listener with this index has the same settings in `other`.
    pub fn has_same(&self, index: usize, other: &Self) -> bool {
        self.get(index) == other.get(index)
    }

    pub fn named(&self, name: &str) -> Option<&Listener> {
        self.get(self.index_of(name)?)
    }
}
