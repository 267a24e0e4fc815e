//! One turn of a bus: the link beneath the engine's driver, and what each event means for that link.

use std::time::{Duration, Instant};

use super::{BusOutcome, DeliveryCheck, Owner, apply};
use crate::config;
use crate::engine::{self, AttemptEnd, Bus, BusIo, BusSettings, Event, Heard, Look, Loss, Received, Sending, Transmit};
use crate::gateway::link::ManagedLink;
use crate::gateway::report::{BusReport, Report};
use crate::gateway::unconfirmed::Unconfirmed;

/// What the engine's driver works with during one turn.
pub(super) struct Surroundings<'a> {
    pub owner: Owner<'a>,
    pub link: &'a mut ManagedLink,
    pub config: &'a config::Bus,
    pub is_config_pending: &'a mut bool,
    pub delivery: &'a mut DeliveryCheck,
    pub unconfirmed: &'a mut Unconfirmed,
    pub outcome: &'a mut BusOutcome,
    /// The engine's attempts are another master's, and say nothing of the link.
    pub is_listening: bool,
}

impl Surroundings<'_> {
    /// Returns whether there may be more to read.
    pub fn step(&mut self, bus: &mut Bus) -> bool {
        if self.link.is_sending() {
            match self.link.poll_sent(&mut self.owner) {
                Sending::Pending => return false,
                Sending::Done => bus.handle_sent(self.now()),
                Sending::Broken(state) => bus.handle_link(self.now(), state),
            }
        }
        self.note_demand(bus);
        if let Some(state) = self.link.keep_open(&mut self.owner) {
            if let Some(send_delay) = self.link.board_delay().filter(|delay| *delay != bus.settings().send_delay) {
                bus.reconfigure(self.now(), BusSettings { send_delay, ..bus.settings().clone() });
            }
            bus.handle_link(self.now(), state);
            *self.delivery = DeliveryCheck::None;
        }
        self.hold_for_link(bus);
        let has_more = engine::step(bus, self);
        self.note_demand(bus);
        if *self.delivery == DeliveryCheck::AfterBroadcast {
            let leaves = bus.next_wake().unwrap_or(self.now()).max(self.now());
            *self.delivery = DeliveryCheck::At(leaves + self.timeout(bus));
        }
        has_more
    }

    fn note_demand(&mut self, bus: &Bus) {
        let now = self.now();
        self.link.policy().set_demand(now, bus.has_demand());
    }

    fn hold_for_link(&mut self, bus: &mut Bus) {
        bus.set_link_usable_at(self.link.policy().usable_at(bus.settings().connect_delay));
    }

    fn timeout(&self, bus: &Bus) -> Duration {
        bus.settings().defaults.timeout
    }

    /// Why the link is to be closed and opened again, if it is.
    fn reason_to_reopen(&mut self, now: Instant, bus: &Bus) -> Option<&'static str> {
        if matches!(*self.delivery, DeliveryCheck::At(at) if at <= now) {
            *self.delivery = DeliveryCheck::None;
            let may_be_undelivered = self.unconfirmed.take_overdue() || bus.settings().max_in_flight == 1;
            if may_be_undelivered && self.link.has_unsent(self.owner.io) {
                return Some("a request was not delivered within `timeout`, and must not be later");
            }
        }
        let wedged = "nothing that can be understood has come for some time, and the link may have wedged";
        bus.wants_reopening(now).then_some(wedged)
    }
}

impl BusIo for Surroundings<'_> {
    fn now(&self) -> Instant {
        self.owner.io.now()
    }

    fn receive(&mut self, buffer: &mut [u8], look: Look) -> Received {
        self.link.receive(&mut self.owner, buffer, look)
    }

    fn send(&mut self, transmit: Transmit) -> Sending {
        if !self.unconfirmed.is_empty() && !self.link.has_unsent(self.owner.io) {
            self.unconfirmed.confirm_all();
        }
        self.link.send(&mut self.owner, transmit)
    }

    fn publish(&mut self, now: Instant, event: Event) {
        self.owner.io.report(now, Report::Bus(self.owner.id, BusReport::Event(&event)));
        if self.is_listening && matches!(event, Event::Sent(_) | Event::AttemptEnded(_)) {
            return;
        }
        self.unconfirmed.follow(&event);
        match event {
            Event::Finished(finished) => self.outcome.finished.push_back(finished),
            Event::Heard { what: Heard::Reply { .. } | Heard::Echo, .. } => {}
            Event::Heard { raw, .. } => self.outcome.stray_bytes += raw.len(),
            Event::Sent(sent) if sent.is_broadcast => *self.delivery = DeliveryCheck::AfterBroadcast,
            Event::Sent(_) => {
                *self.delivery = DeliveryCheck::None;
                self.link.policy().handle_attempt();
            }
            Event::AttemptEnded(ended) => {
                let was_answered = matches!(ended.end, AttemptEnd::Answered { .. });
                self.link.policy().handle_attempt_end(now, was_answered);
                if !was_answered {
                    *self.delivery = DeliveryCheck::At(now);
                }
            }
            _ => {}
        }
    }

    fn before_sending(&mut self, now: Instant, bus: &mut Bus) {
        if *self.is_config_pending && !bus.is_mid_transaction() {
            *self.is_config_pending = false;
            apply(self.owner.io, bus, self.link, self.config);
        }
        if *self.is_config_pending {
            bus.drain();
        }
        let refused = self.link.refused_lines();
        if !refused.is_empty() && bus.queue_depth() > 0 {
            let slaves = bus.settings().slaves.iter().filter(|(_, slave)| refused.contains(&slave.line));
            let addresses: Vec<_> = slaves.map(|(address, _)| *address).collect();
            bus.refuse_queued(now, |request| addresses.contains(&request.address));
        }
        if let Some(why) = self.reason_to_reopen(now, bus) {
            let state = self.link.give_up(&mut self.owner, Loss::Stuck, why.into());
            bus.handle_link(now, state);
        }
        if let Some(state) = self.link.renew_if_spent(self.owner.io) {
            bus.handle_link(now, state);
        }
        self.hold_for_link(bus);
    }
}
