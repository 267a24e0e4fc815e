//! Configurations in which nothing times out unless a test asks for it.

use crate::support::pdu::{NO_RESPONSE, read};
use crate::support::{Client, Framing, Gateway, Line, Port, Sent};

/// A slave with a short timeout, which the tests leave unanswered.
pub const DEAD: u8 = 20;

pub const HTTP: &str = "[http]\nbind = '127.0.0.1:0'\n";

pub fn listener(name: &str, settings: &str) -> String {
    let bind = if settings.contains("device = ") { "" } else { "bind = '127.0.0.1:0'" };
    table(&format!("listener.{name}"), &[bind, "deadline = '50s'"], settings)
}

/// A bus whose timeout is longer than `PATIENCE`, so a reply that arrives at all has not waited for it.
pub fn bus(name: &str, settings: &[&str]) -> String {
    let settings = settings.join("\n");
    let mut defaults = vec!["timeout = '40s'", "retries = 0"];
    if settings.contains("device = ") {
        defaults.extend(["baud = 115200", "echo = false"]);
    }
    table(&format!("bus.{name}"), &defaults, &settings)
}

fn table(name: &str, defaults: &[&str], settings: &str) -> String {
    let key = |line: &str| line.split(' ').next().map(String::from);
    let kept = defaults.iter().copied().filter(|default| settings.lines().all(|line| key(line) != key(default)));
    format!("[{name}]\n{}\n{settings}\n", kept.collect::<Vec<_>>().join("\n"))
}

/// A port with an adapter in it, and the RTU slaves behind that.
pub fn serial_line() -> (Port, Line) {
    let port = Port::new();
    let line = Line::new(port.plug(), Framing::Rtu);
    (port, line)
}

/// One listener, `plant`, with one client, and one serial bus, `line1`.
pub struct Plant {
    pub gateway: Gateway,
    pub client: Client,
    pub line: Line,
    pub port: Port,
}

/// A transaction that keeps the bus busy for as long as the test likes.
pub struct OpenTransaction {
    pub client: Client,
    pub sent: Sent,
}

impl Plant {
    #[track_caller]
    pub fn start(listener: &str, bus: &str) -> Self {
        Self::with_config(|port| Self::config(port, listener, bus))
    }

    #[track_caller]
    pub fn framed(framing: Framing, bus: &str) -> Self {
        let mut plant = Self::start("", &format!("{}\n{bus}", framing.setting()));
        plant.line.framing = framing;
        plant
    }

    #[track_caller]
    pub fn with_config(config: impl FnOnce(&Port) -> String) -> Self {
        Self::with_gateway(|port| Gateway::start(&config(port)))
    }

    #[track_caller]
    pub fn with_gateway(start: impl FnOnce(&Port) -> Gateway) -> Self {
        let (port, line) = serial_line();
        let gateway = start(&port);
        gateway.await_log(&["bus ", ": opened"]);
        Self { client: gateway.client(), gateway, line, port }
    }

    pub fn config(port: &Port, listener_settings: &str, bus_settings: &str) -> String {
        let dead = format!("slave.{DEAD}.timeout = '50ms'");
        [HTTP, &listener("plant", listener_settings), &bus("line1", &[&port.setting(), &dead, bus_settings])].concat()
    }

    #[track_caller]
    pub fn exchange(&mut self, unit: u8, request: &[u8]) {
        self.client.exchange(&mut self.line, unit, request);
    }

    #[track_caller]
    pub fn exchange_with(&mut self, unit: u8, request: &[u8], reply: &[u8]) {
        self.client.exchange_with(&mut self.line, unit, request, reply);
    }

    /// Sends a request and sees it arrive on the line.
    #[track_caller]
    pub fn begin(&mut self, unit: u8, request: &[u8]) -> Sent {
        let sent = self.client.send(unit, request);
        self.line.expect(unit, request);
        sent
    }

    /// Replies to a request that has begun, and sees the reply arrive at the client.
    #[track_caller]
    pub fn finish(&mut self, sent: &Sent) {
        self.line.reply(sent.unit, &sent.pdu);
        self.client.expect_answer(sent);
    }

    /// A request that goes out once and is not answered.
    #[track_caller]
    pub fn time_out(&mut self, unit: u8, request: &[u8]) {
        let sent = self.begin(unit, request);
        self.client.expect_exception(&sent, NO_RESPONSE);
    }

    #[track_caller]
    pub fn occupy(&mut self) -> OpenTransaction {
        let mut client = self.gateway.client();
        let sent = client.send(8, &read(800));
        self.line.expect(sent.unit, &sent.pdu);
        OpenTransaction { client, sent }
    }

    #[track_caller]
    pub fn release(&mut self, mut blocker: OpenTransaction) {
        self.line.reply(blocker.sent.unit, &blocker.sent.pdu);
        blocker.client.expect_answer(&blocker.sent);
    }

    /// Waits until this many requests wait behind the one on the wire.
    #[track_caller]
    pub fn await_queue(&self, depth: u32) {
        self.gateway.await_metric("queue_depth", depth);
    }

    /// Whatever had been sent, or was still waiting, would come before the second of these reads.
    #[track_caller]
    pub fn assert_nothing_else_is_sent(&mut self) {
        let mut client = self.gateway.client();
        for register in [900, 901] {
            client.exchange(&mut self.line, 9, &read(register));
        }
    }

    #[track_caller]
    pub fn assert_no_other_reply(&mut self) {
        self.client.assert_no_other_reply(&mut self.line, 9);
    }
}

/// Waits until the only bus is up, and sees a request through.
#[track_caller]
pub fn await_service(gateway: &Gateway, client: &mut Client, line: &mut Line) {
    gateway.await_metric("bus_up", 1);
    client.exchange(line, 1, &read(0));
}
