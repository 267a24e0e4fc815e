//! A `listen_only` bus: nothing is queued, and reads are answered from the replies to the line's own master.

use std::time::Instant;

use bytes::Bytes;

use super::health::{Admission, Asked, Liveness};
use super::kind::{Kind, ReadKey};
use super::{Context, Scheduler};
use crate::engine::event::{AttemptEnd, Event};
use crate::engine::master::Overheard;
use crate::engine::request::{ClientId, Outcome, Request};
use crate::protocol::{Address, ReadRange, pdu};

impl Scheduler {
    /// A read that lies within one kept reply is cut from it. Any other read gets 0A, and everything else 01.
    pub fn answer_from_overheard(&mut self, context: &mut Context<'_>, request: Request) {
        let key = ReadRange::of(&request.pdu).map(|range| ReadKey { address: request.address, range });
        if !pdu::is_read(&request.pdu) {
            context.refuse(request, Outcome::Denied);
        } else if let Some(reply) = key.and_then(|key| self.cache.get_within(context.now, key)) {
            context.answer_from_cache(request, reply);
        } else {
            context.refuse(request, Outcome::NoPath);
        }
    }

    pub fn handle_overheard(&mut self, context: &mut Context<'_>, overheard: Overheard) {
        match overheard {
            Overheard::Attempt { client, address, end } => {
                self.record_overheard_attempt(context, client, address, &end)
            }
            Overheard::Values { address, request, reply, heard } => self.keep(context, address, &request, reply, heard),
        }
    }

    /// Each attempt counts by itself, since a retry cannot be told from the next poll of a slave that is gone.
    fn record_overheard_attempt(
        &mut self,
        context: &mut Context<'_>,
        client: ClientId,
        address: Address,
        end: &AttemptEnd,
    ) {
        let liveness = match end {
            AttemptEnd::Answered { reply, .. } if pdu::is_gateway_exception(reply) => Liveness::Silent,
            AttemptEnd::Answered { .. } => Liveness::Alive,
            AttemptEnd::Timeout => Liveness::Silent,
            AttemptEnd::Damaged | AttemptEnd::Void => Liveness::Unclear,
        };
        // No probe is ever sent, so it does not matter which request it was.
        let asked = Asked { client, address, kind: Kind::Read(None) };
        let slave = context.settings.slave(address);
        if let Some(online) = self.health.record(context.now, asked, Admission::Usual, liveness, slave) {
            context.events.push_back(Event::Health { address, online });
        }
    }

    /// A value that changes when it is read belongs to the master that read it.
    fn keep(&mut self, context: &Context<'_>, address: Address, request: &[u8], reply: Bytes, heard: Instant) {
        let slave = context.settings.slave(address);
        if let Some(range) = ReadRange::of(request)
            && !slave.cache.is_zero()
            && slave.is_shared_read(request)
        {
            self.cache.insert(context.now, ReadKey { address, range }, reply, heard + slave.cache);
        }
    }
}
