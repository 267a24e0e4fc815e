//! Recent replies to reads, for slaves with `cache`.

use std::collections::BTreeMap;
use std::time::Instant;

use bytes::Bytes;

use super::kind::ReadKey;
use crate::engine::settings::BusSettings;
use crate::protocol::Address;

/// For one bus. When it is full of replies that have not expired, a further one is not kept.
const CAPACITY: usize = 1024;

#[derive(Debug, Default)]
pub(super) struct Cache(BTreeMap<ReadKey, Cached>);

#[derive(Debug)]
struct Cached {
    reply: Bytes,
    expires: Instant,
}

impl Cache {
    pub fn get(&self, now: Instant, key: ReadKey) -> Option<Bytes> {
        self.0.get(&key).filter(|cached| now < cached.expires).map(|cached| cached.reply.clone())
    }

    pub fn insert(&mut self, now: Instant, key: ReadKey, reply: Bytes, expires: Instant) {
        if self.0.len() >= CAPACITY {
            self.0.retain(|_, cached| now < cached.expires);
        }
        if self.0.len() < CAPACITY {
            self.0.insert(key, Cached { reply, expires });
        }
    }

    /// Forgets the replies from every address that may lead to this slave.
    pub fn clear_slave(&mut self, settings: &BusSettings, address: Address) {
        self.0.retain(|key, _| !settings.may_be_same_slave(key.address, address));
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }
}
