//! Recent replies to reads, for slaves with `cache`.

use std::collections::BTreeMap;
use std::time::Instant;

use bytes::Bytes;

use super::queue::ReadKey;
use crate::protocol::Address;

/// For one bus. When it is full of replies that still hold, a further one is not kept.
const CAPACITY: usize = 1024;

#[derive(Debug, Default)]
pub(super) struct Cache(BTreeMap<ReadKey, (Bytes, Instant)>);

impl Cache {
    pub fn get(&self, now: Instant, key: ReadKey) -> Option<Bytes> {
        self.0.get(&key).filter(|(_, expires)| now < *expires).map(|(reply, _)| reply.clone())
    }

    pub fn insert(&mut self, now: Instant, key: ReadKey, reply: Bytes, expires: Instant) {
        if self.0.len() >= CAPACITY {
            self.0.retain(|_, (_, expires)| now < *expires);
        }
        if self.0.len() < CAPACITY {
            self.0.insert(key, (reply, expires));
        }
    }

    /// Forgets one slave's replies, or all.
    pub fn empty(&mut self, address: Option<Address>) {
        self.0.retain(|key, _| address.is_some_and(|address| key.address != address));
    }
}
