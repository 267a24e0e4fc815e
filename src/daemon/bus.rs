//! The task that owns one bus: it carries bytes, time and requests to the engine, and its actions out.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::mpsc;
use tokio::task::JoinHandle;

use super::alarm::Alarm;
use super::desk::{Mail, Mailbox};
use super::port::{Arrival, Change, Port, Untried};
use crate::config;
use crate::engine::{AttemptEnd, Bus, ClientId, Event, Heard, LinkState, Request, RequestId};
use crate::observe::{BusObserver, Observer, TaskGuard};
use crate::protocol::Address;

/// The UART's error counts are read at most this often while all is well.
const UART_INTERVAL: Duration = Duration::from_secs(1);

pub enum Message {
    Request(Request, Mailbox),
    Withdrawal {
        client: ClientId,
        id: RequestId,
    },
    Departure {
        client: ClientId,
    },
    /// With a new observer if the bus has a new name.
    Reconfigure(Box<(config::Bus, Option<BusObserver>)>),
    /// Serve what is queued, then end.
    Retire,
    /// Refuse what is queued, then end.
    Stop,
    /// Dropped when it is read.
    Ping(#[expect(dead_code, reason = "its drop is the answer")] std::sync::mpsc::Sender<()>),
}

/// The channel is bounded by its senders: each client has a bounded number of requests with the buses.
#[derive(Clone)]
pub struct BusHandle {
    pub name: Arc<str>,
    pub inbox: mpsc::UnboundedSender<Message>,
}

impl BusHandle {
    /// For what does not matter to a bus that has ended.
    pub fn tell(&self, message: Message) {
        self.inbox.send(message).ok();
    }
}

struct BusTask {
    engine: Bus,
    port: Port,
    observer: BusObserver,
    /// By client and request id.
    mailboxes: HashMap<(ClientId, RequestId), Mailbox>,
    /// Takes effect between transactions.
    next_config: Option<config::Bus>,
    is_ending: bool,
    /// What the observer has been told, for the one that takes its place.
    link: Option<Change>,
    offline: BTreeSet<Address>,
    depth: usize,
    timeout: Duration,
    /// When a broadcast, which gets no reply to show it, must have left.
    delivered_by: Option<Instant>,
    uart_read: Instant,
}

pub fn spawn(config: &config::Bus, alarm: Alarm, observer: &Observer, untried: Untried) -> (BusHandle, JoinHandle<()>) {
    let (now, owner) = (Instant::now(), format!("bus {}", config.name));
    let (inbox, messages) = mpsc::unbounded_channel();
    let guard = observer.task(owner.clone());
    let task = BusTask {
        engine: Bus::new(now, config.settings.clone()),
        port: Port::new(owner, config.endpoint.clone(), config.settings.defaults.line, untried),
        observer: observer.bus(&config.name),
        mailboxes: HashMap::new(),
        next_config: None,
        is_ending: false,
        link: None,
        offline: BTreeSet::new(),
        depth: 0,
        timeout: config.settings.defaults.timeout,
        delivered_by: None,
        uart_read: now,
    };
    let task = tokio::spawn(task.run(messages, alarm, guard));
    (BusHandle { name: config.name.clone(), inbox }, task)
}

impl BusTask {
    async fn run(mut self, mut messages: mpsc::UnboundedReceiver<Message>, mut alarm: Alarm, guard: TaskGuard) {
        let mut buffer = [0; 1024];
        loop {
            while let Ok(message) = messages.try_recv() {
                self.handle_message(message);
            }
            self.turn(&mut buffer).await;
            if self.is_ending && self.mailboxes.is_empty() && messages.is_empty() {
                break;
            }
            let wake = self.engine.next_wake().into_iter().chain(self.delivered_by).min();
            tokio::select! {
                biased;
                arrival = self.port.next(&mut buffer) => self.handle_arrival(arrival, &buffer),
                Some(message) = messages.recv() => self.handle_message(message),
                () = alarm.ring_at(wake) => {}
            }
        }
        drop(messages);
        self.port.close().await;
        guard.finish();
    }

    async fn turn(&mut self, buffer: &mut [u8]) {
        // What has arrived must be heard before a timeout ends or a request starts.
        let mut now = Instant::now();
        if self.engine.next_wake().is_some_and(|wake| wake <= now)
            && let Some(arrival) = self.port.try_next(buffer)
        {
            self.handle_arrival(arrival, buffer);
            now = Instant::now();
        }
        self.engine.handle_time(now);
        self.publish(now);
        self.look_after_link(now);
        if let Some(transmit) = self.engine.start_attempt(now) {
            match self.port.send(&transmit.raw, transmit.line).await {
                Ok(()) => self.engine.handle_sent(Instant::now()),
                Err(change) => self.handle_change(change),
            }
        }
        self.publish(now);
    }

    fn handle_message(&mut self, message: Message) {
        let now = Instant::now();
        match message {
            Message::Request(request, mailbox) => {
                self.mailboxes.insert((request.client.id, request.id), mailbox);
                self.engine.handle_request(now, request);
            }
            Message::Withdrawal { client, id } => self.engine.handle_withdrawal(now, client, id),
            Message::Departure { client } => self.engine.handle_departure(now, client),
            Message::Reconfigure(change) => {
                let (config, observer) = *change;
                self.port.owner = format!("bus {}", config.name);
                if let Some(observer) = observer {
                    self.observer = observer;
                    self.show_link();
                    self.observer.queue_depth(self.depth);
                    for &address in &self.offline {
                        self.observer.record(now, &Event::Health { address, online: false });
                    }
                }
                self.next_config = Some(config);
                self.look_after_link(now);
            }
            Message::Retire => self.is_ending = true,
            Message::Stop => {
                self.is_ending = true;
                self.engine.handle_stop(now);
            }
            Message::Ping(_) => {}
        }
    }

    fn handle_arrival(&mut self, arrival: Arrival, buffer: &[u8]) {
        let now = Instant::now();
        match arrival {
            Arrival::Change(change) => self.handle_change(change),
            Arrival::Bytes(count) if self.port.link().is_some_and(|link| link.is_datagram()) => {
                self.engine.handle_datagram(now, &buffer[..count]);
            }
            Arrival::Bytes(count) => self.engine.handle_bytes(now, &buffer[..count]),
        }
    }

    fn handle_change(&mut self, change: Change) {
        self.engine.handle_link(Instant::now(), change.0);
        self.delivered_by = None;
        if change.0 != LinkState::Opening {
            self.link = Some(change);
            self.show_link();
        }
    }

    fn show_link(&self) {
        match &self.link {
            Some(Change(LinkState::Up, name)) => self.observer.link_up(name),
            Some(Change(_, reason)) => self.observer.link_down(reason),
            None => {}
        }
    }

    fn look_after_link(&mut self, now: Instant) {
        if let Some(config) = self.next_config.take_if(|_| !self.engine.is_mid_transaction()) {
            let change = self.port.configure(&config.endpoint, config.settings.defaults.line);
            self.timeout = config.settings.defaults.timeout;
            self.engine.reconfigure(now, config.settings);
            change.into_iter().for_each(|change| self.handle_change(change));
        }
        let is_overdue = self.delivered_by.take_if(|by| *by <= now).is_some();
        let why = if is_overdue && self.port.link().is_some_and(|link| link.has_unacknowledged()) {
            "a request was not delivered within `timeout`, and must not be later"
        } else if self.engine.wants_reopening(now) {
            "nothing that can be understood has come for some time, and the link may have wedged"
        } else {
            return;
        };
        let change = self.port.reopen(why);
        self.handle_change(change);
    }

    fn publish(&mut self, now: Instant) {
        let mut read_uart = false;
        while let Some(event) = self.engine.poll_event() {
            self.observer.record(now, &event);
            match event {
                Event::Finished(finished) => {
                    let key = (finished.request.client.id, finished.request.id);
                    self.mailboxes.remove(&key).map(|mailbox| mailbox.send(Mail::Finished(Box::new(finished))));
                }
                Event::Sent(sent) => {
                    let wire = self.engine.next_wake().unwrap_or(now).max(now);
                    self.delivered_by = sent.is_broadcast.then(|| wire + self.timeout);
                }
                Event::AttemptEnded(ended) if matches!(ended.end, AttemptEnd::Answered { .. }) => {
                    self.port.note_service();
                }
                Event::AttemptEnded(_) => self.delivered_by = Some(now),
                Event::Heard { what, .. } => {
                    read_uart |=
                        matches!(what, Heard::Noise | Heard::Damaged { .. }) || now >= self.uart_read + UART_INTERVAL;
                }
                Event::Health { address, online: true } => drop(self.offline.remove(&address)),
                Event::Health { address, online: false } => drop(self.offline.insert(address)),
                Event::Busy { .. } | Event::EchoLearned(_) => {}
            }
        }
        if self.engine.queue_depth() != self.depth {
            self.depth = self.engine.queue_depth();
            self.observer.queue_depth(self.depth);
        }
        if read_uart {
            self.uart_read = now;
            if let Some(errors) = self.port.link().and_then(|link| link.uart_errors()) {
                self.observer.uart_errors(errors.parity, errors.framing, errors.overrun);
            }
        }
    }
}
