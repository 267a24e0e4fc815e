//! Recent replies to reads, for slaves with `cache`.

use std::collections::BTreeMap;
use std::time::Instant;

use bytes::Bytes;

use super::kind::ReadKey;
use crate::engine::settings::BusSettings;
use crate::protocol::{Address, MOST_REGISTERS, ReadRange};

/// For one bus. When it is full of replies that have not expired, a further one is not kept.
const CAPACITY: usize = 1024;

#[derive(Debug, Default)]
pub(super) struct Cache {
    replies: BTreeMap<ReadKey, Cached>,
    /// Room beyond [`CAPACITY`], for the reads that are refreshed.
    extra_room: usize,
}

#[derive(Debug)]
struct Cached {
    reply: Bytes,
    expires: Instant,
}

impl Cache {
    pub fn get(&self, now: Instant, key: ReadKey) -> Option<Bytes> {
        self.replies.get(&key).filter(|cached| now < cached.expires).map(|cached| cached.reply.clone())
    }

    /// The answer to a read that lies within one reply. Of several, the newest gives it, so that no value goes back.
    pub fn get_within(&self, now: Instant, key: ReadKey) -> Option<Bytes> {
        let (range, cached) = self.newest_covering(key).filter(|(_, cached)| now < cached.expires)?;
        if range == key.range { Some(cached.reply.clone()) } else { range.cut(&cached.reply, key.range) }
    }

    /// When [`Cache::get_within`] stops answering this read.
    pub fn expiry_within(&self, key: ReadKey) -> Option<Instant> {
        self.newest_covering(key).map(|(_, cached)| cached.expires)
    }

    pub fn set_extra_room(&mut self, entries: usize) {
        self.extra_room = entries;
    }

    pub fn insert(&mut self, now: Instant, key: ReadKey, reply: Bytes, expires: Instant) {
        let capacity = CAPACITY + self.extra_room;
        if self.replies.len() >= capacity {
            self.replies.retain(|_, cached| now < cached.expires);
        }
        if self.replies.len() < capacity || self.replies.contains_key(&key) {
            self.replies.insert(key, Cached { reply, expires });
        }
    }

    /// Forgets the replies from every address that may lead to this slave.
    pub fn clear_slave(&mut self, settings: &BusSettings, address: Address) {
        self.replies.retain(|key, _| !settings.may_be_same_slave(key.address, address));
    }

    pub fn clear(&mut self) {
        self.replies.clear();
    }

    fn newest_covering(&self, key: ReadKey) -> Option<(ReadRange, &Cached)> {
        let lowest = key.range.end().saturating_sub(key.range.in_own_units(MOST_REGISTERS));
        let from = key.at(lowest.min(key.range.start.into()) as u16, 0);
        let near = self.replies.range(from..=key.at(key.range.start, u16::MAX));
        let covering = near.filter(|(other, _)| other.range == key.range || other.range.covers(key.range));
        covering.map(|(other, cached)| (other.range, cached)).max_by_key(|(_, cached)| cached.expires)
    }
}
