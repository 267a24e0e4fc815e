//! The echo probe's place in the schedule. Its write stays in the queue meanwhile, so that it can still expire or be
//! withdrawn unsent, and then goes next.

use std::iter;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::queue::Position;
use super::{Context, Scheduler};
use crate::engine::event::Event;
use crate::engine::master::Ended;
use crate::engine::request::{Client, Purpose, WireRequest, WireRequestId};
use crate::protocol::Address;

/// A probe on the wire. It is not retried or cached, and does not count for the slave's health.
#[derive(Debug)]
pub(super) struct EchoProbe {
    id: WireRequestId,
    client: Arc<Client>,
    address: Address,
    write: Position,
    estimate: Duration,
}

impl Scheduler {
    pub(super) fn begin_echo_probe(
        &mut self,
        context: &Context<'_>,
        write: Position,
        pdu: Bytes,
    ) -> Option<WireRequest> {
        let request = &self.queue.get(write)?.request;
        let (client, address) = (request.client.clone(), request.address);
        let (id, estimate) = (self.new_wire_id(), context.wire.estimate(address, &pdu));
        self.echo_probe = Some(EchoProbe { id, client: client.clone(), address, write, estimate });
        self.jammed_since = None;
        Some(WireRequest::new(id, client, address, pdu, Purpose::EchoProbe))
    }

    /// Returns whether it was a probe that has ended. The write's client pays for it.
    pub(super) fn end_echo_probe(&mut self, context: &mut Context<'_>, ended: &Ended) -> bool {
        let Some(probe) = self.echo_probe.take_if(|probe| probe.id == ended.id) else { return false };
        let duration = ended.overhead + (context.now - ended.began);
        self.queue.charge(iter::once(probe.client.id), duration, probe.estimate);
        context.events.push_back(Event::Busy { client: Some(probe.client), duration });
        self.last_client_work = context.now;
        self.probed_write = Some(probe.write);
        self.note_waiting_requests(context, probe.address);
        true
    }
}
