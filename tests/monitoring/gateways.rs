//! The gateways that Prometheus scrapes.

use modgate::protocol::LineSettings;
use modgate::sim::{Options, Plant, Pty, Slave};
use tempfile::TempDir;

use crate::support::{Framing, Gateway, Line, Port, modgate, pdu};

pub fn demo() -> Gateway {
    Gateway::spawn(modgate().args(["demo", "--listen", "127.0.0.1:0", "--http", "127.0.0.1:0"]))
}

/// It refreshes the reads of a simulated slave, which runs until its line is dropped.
pub fn refreshing() -> (Gateway, Pty) {
    let options = Options::new(modgate::protocol::Framing::Rtu, LineSettings::DEFAULT);
    let line = Pty::open(Plant::new([(1, Slave::filled(1, "meter", 10))]), options).unwrap();
    let gateway = Gateway::start(&format!(
        "http.bind = '127.0.0.1:0'\nlistener.plant.bind = '127.0.0.1:0'\n[bus.line1]\ndevice = {:?}\n\
         slave.1 = {{ name = 'meter', cache = '100ms', refresh = '20ms' }}",
        line.path()
    ));
    (gateway, line)
}

/// A gateway without faults that shares the demo's bus name and an address, and has a certificate.
pub struct HealthyGateway {
    pub gateway: Gateway,
    pub port: Port,
    pub line: Line,
    _folder: TempDir,
}

impl HealthyGateway {
    pub fn start() -> Self {
        let (folder, port) = (TempDir::new().unwrap(), Port::new());
        let line = Line::new(port.plug(), Framing::Rtu);
        let identity = rcgen::generate_simple_self_signed(["localhost".to_owned()]).unwrap();
        let (certificate, key) = (folder.path().join("gateway.pem"), folder.path().join("gateway.key"));
        std::fs::write(&certificate, identity.cert.pem()).unwrap();
        std::fs::write(&key, identity.signing_key.serialize_pem()).unwrap();
        let gateway = Gateway::start(&format!(
            r#"
            http.bind = "127.0.0.1:0"
            listener.plant.bind = "127.0.0.1:0"

            [listener.secure]
            bind = "127.0.0.1:0"
            tls = {{ certificate = {certificate:?}, key = {key:?}, ca = {certificate:?} }}

            [bus.line1]
            {device}
            timeout = "20s"
            slave.4.name = "fan (hall 2)"
            "#,
            device = port.setting(),
        ));
        gateway.await_metric("bus_up", 1);
        Self { gateway, port, line, _folder: folder }
    }

    /// One read, which is answered.
    pub fn poll(&mut self) {
        self.gateway.client().exchange(&mut self.line, 4, &pdu::read(0));
    }
}
