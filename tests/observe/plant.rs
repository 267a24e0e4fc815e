//! The real engine and the real observer on a line that a test scripts, in virtual time.

use std::net::TcpListener;
use std::sync::{Arc, Once};
use std::time::{Duration, Instant};

use modgate::config::Config;
use modgate::engine::{Bus, Client, ClientId, Event, Finished, LinkState, Request, RequestId, Route};
use modgate::observe::http::Server;
use modgate::observe::log::Logger;
use modgate::observe::{BusObserver, Observer, Status};
use modgate::protocol::{Address, Framing, Unit};
use modgate::sim::{Pacer, Transmission};
use tracing::subscriber::DefaultGuard;

use crate::support::{Metrics, pdu};

pub const MS: Duration = Duration::from_millis(1);
pub const SECOND: Duration = Duration::from_secs(1);

/// A request as the slaves hear it.
pub struct Heard {
    pub address: u8,
    pub pdu: Vec<u8>,
    pub raw: Vec<u8>,
    /// Since the last byte on the line.
    pub silence: Duration,
}

/// Bytes that begin this long after the end of a request.
pub type Replies = Vec<(Duration, Vec<u8>)>;

impl Heard {
    pub fn answer(&self) -> Replies {
        self.answer_after(5 * MS)
    }

    pub fn answer_after(&self, delay: Duration) -> Replies {
        if self.address == 0 {
            Vec::new()
        } else {
            vec![(delay, frame(self.address, &pdu::reply(self.address, &self.pdu)))]
        }
    }

    pub fn answer_with(&self, reply: &[u8]) -> Replies {
        vec![(5 * MS, frame(self.address, reply))]
    }

    pub fn answer_damaged(&self) -> Replies {
        let mut replies = self.answer();
        *replies[0].1.last_mut().unwrap() ^= 0x55;
        replies
    }
}

/// Of one holding register.
pub fn read(register: u16) -> Vec<u8> {
    pdu::request(3, register, 1)
}

pub fn frame(address: u8, pdu: &[u8]) -> Vec<u8> {
    Framing::Rtu.encode(0, address, pdu)
}

/// The listener `plant` and the bus `line1`, each with further settings. Those of the bus may open further sections.
pub fn config(listener: &str, bus: &str) -> Config {
    let text = format!("[listener.plant]\nbind = '127.0.0.1:0'\n{listener}\n[bus.line1]\ndevice = '/dev/null'\n{bus}");
    Config::from_toml(&text).unwrap()
}

/// A connection from the host 10.0.0.`id`.
pub fn client(id: u8) -> Arc<Client> {
    Arc::new(Client {
        id: ClientId(id.into()),
        listener: "plant".into(),
        address: Some(([10, 0, 0, id], 4000).into()),
        role: None,
    })
}

pub struct Plant {
    pub now: Instant,
    pub observer: Observer,
    pub config: Config,
    pub bus_observer: BusObserver,
    engine: Bus,
    slaves: Box<dyn FnMut(&Heard) -> Replies>,
    pacer: Pacer,
    last_byte: Instant,
    sequence: u64,
    open: usize,
    log: CapturedLog,
}

/// The log of the test's thread.
struct CapturedLog {
    logger: Logger,
    written: Vec<u8>,
    _subscriber: DefaultGuard,
}

impl Plant {
    /// Every slave answers, until [`Plant::slaves`] says otherwise.
    pub fn new(listener: &str, bus: &str) -> Self {
        // While only one subscriber exists, tracing lets any thread without it switch a line off for all threads.
        static FALLBACK: Once = Once::new();
        FALLBACK.call_once(|| tracing::subscriber::set_global_default(Logger::new(false).subscriber()).unwrap());
        let (config, logger) = (config(listener, bus), Logger::new(false));
        let _subscriber = tracing::subscriber::set_default(logger.subscriber());
        logger.configure(&config.log);
        let log = CapturedLog { logger, written: Vec::new(), _subscriber };

        let observer = Observer::new(&config);
        let (now, bus_observer) = (Instant::now(), observer.bus("line1"));
        let mut engine = Bus::new(now, config.buses[0].settings.clone());
        engine.handle_link(now, LinkState::Up);
        bus_observer.link_up("a scripted line");
        let (slaves, pacer) = (Box::new(Heard::answer), Pacer::default());
        Self { now, observer, config, bus_observer, engine, slaves, pacer, last_byte: now, sequence: 0, open: 0, log }
    }

    pub fn slaves(&mut self, behaviour: impl FnMut(&Heard) -> Replies + 'static) {
        self.slaves = Box::new(behaviour);
    }

    pub fn reload(&mut self, config: Config) {
        self.observer.configure(&config);
        self.engine.reconfigure(self.now, config.buses[0].settings.clone());
        self.config = config;
    }

    /// Hands in a request, and lets no time pass.
    pub fn send(&mut self, client: &Arc<Client>, unit: u8, pdu: &[u8]) {
        let (listeners, now) = (&self.config.listeners, self.now);
        let listener = listeners.iter().find(|listener| *listener.name == *client.listener).unwrap_or(&listeners[0]);
        self.sequence += 1;
        let unit = Unit(unit);
        let request = |address| Request {
            client: client.clone(),
            id: RequestId(self.sequence),
            unit,
            address,
            pdu: pdu.to_vec().into(),
            weight: 1,
            priority: listener.priority,
            arrived: now,
            deadline: now + listener.deadline,
            answer_by: None,
        };
        let address = match listener.routes.route(client, unit, pdu) {
            Route::To(target) => target.address,
            Route::Broadcast(_) => Address::BROADCAST,
            Route::Refused(outcome, target) => {
                let finished =
                    Finished::unsent(now, request(target.map_or(Address::BROADCAST, |target| target.address)), outcome);
                return self.observer.listener("plant").finished(now, target.map(|_| "line1"), &finished);
            }
        };
        self.open += 1;
        self.engine.handle_request(now, request(address));
    }

    /// Runs until every request has ended.
    pub fn settle(&mut self) {
        self.step();
        while self.open > 0 {
            self.now = self.next_wake().unwrap();
            self.step();
        }
    }

    pub fn ask(&mut self, unit: u8, pdu: &[u8]) {
        self.send(&client(1), unit, pdu);
        self.settle();
    }

    pub fn wait(&mut self, time: Duration) {
        let end = self.now + time;
        self.step();
        while self.now < end {
            self.now = self.next_wake().map_or(end, |wake| wake.min(end));
            self.step();
        }
    }

    /// Reads each unit in turn and then rests for a second, again and again for this many seconds.
    pub fn poll(&mut self, units: &[u8], seconds: u32) {
        let end = self.now + seconds * SECOND;
        while self.now < end {
            for unit in units {
                self.ask(*unit, &read(0));
            }
            self.wait(SECOND);
        }
    }

    /// Puts bytes on the line, beginning this long from now.
    pub fn inject(&mut self, delay: Duration, bytes: Vec<u8>) {
        let (start, line) = (self.now + delay, Some(self.config.buses[0].settings.defaults.line));
        self.pacer.schedule(Transmission { start, bytes, line, chunk_size: usize::MAX, is_echo: false });
    }

    pub fn status(&self) -> Status {
        self.observer.status_at(self.now)
    }

    pub fn metrics(&self) -> Metrics {
        Metrics(self.observer.metrics(self.now).collect())
    }

    /// The lines so far that contain this text.
    pub fn log(&mut self, text: &str) -> Vec<String> {
        self.log.logger.write_waiting(&mut self.log.written);
        String::from_utf8_lossy(&self.log.written)
            .lines()
            .filter(|line| line.contains(text))
            .map(String::from)
            .collect()
    }

    pub fn serve(&self) -> Server {
        Server::start(TcpListener::bind("127.0.0.1:0").unwrap(), &self.config.http, self.observer.clone()).unwrap()
    }

    fn next_wake(&self) -> Option<Instant> {
        self.pacer.next_due().into_iter().chain(self.engine.next_wake()).min().map(|wake| wake.max(self.now))
    }

    fn step(&mut self) {
        let now = self.now;
        while let Some(chunk) = self.pacer.poll_chunk(now) {
            self.engine.handle_bytes(now, &chunk.bytes);
            self.last_byte = now;
        }
        self.engine.handle_time(now);
        if let Some(transmit) = self.engine.start_attempt(now) {
            self.engine.handle_sent(now);
            let (raw, silence) = (transmit.raw.to_vec(), now.saturating_duration_since(self.last_byte));
            let sending = self.wire_time(&raw);
            self.last_byte = now + sending;
            let heard = Heard { address: raw[0], pdu: raw[1..raw.len() - 2].to_vec(), raw, silence };
            for (delay, bytes) in (self.slaves)(&heard) {
                self.inject(sending + delay, bytes);
            }
        }
        while let Some(event) = self.engine.poll_event() {
            self.open -= usize::from(matches!(event, Event::Finished(_)));
            self.bus_observer.record(now, &event);
        }
    }

    fn wire_time(&self, bytes: &[u8]) -> Duration {
        self.config.buses[0].settings.defaults.line.duration(bytes.len())
    }
}
