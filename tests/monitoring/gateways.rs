//! The gateways that Prometheus scrapes.

use tempfile::TempDir;

use crate::support::{Framing, Gateway, Line, Port, modgate, pdu};

pub fn demo() -> Gateway {
    Gateway::spawn(modgate().args(["demo", "--listen", "127.0.0.1:0", "--http", "127.0.0.1:0"]))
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
