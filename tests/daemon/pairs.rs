//! Every kind of listener reaches every kind of bus.

use std::net::{TcpListener, UdpSocket};

use crate::authority::Authority;
use crate::setup::{HTTP, bus, listener};
use crate::support::pdu::{exception, read, request, write_many};
use crate::support::{Client, Framing, Gateway, Line, Port, hex};
use crate::upstream::{accept_first_datagram, tcp_server, udp_server};

#[derive(Clone, Copy, Debug, PartialEq)]
enum Transport {
    Serial,
    Tcp,
    Tls,
    Udp,
}

enum FarEnd {
    Serial(Port, Line),
    Tcp(TcpListener),
    Tls(TcpListener),
    Udp(UdpSocket),
}

#[derive(Clone, Copy, Debug)]
struct ListenerKind {
    transport: Transport,
    framing: Framing,
}

fn kinds() -> impl Iterator<Item = ListenerKind> {
    let transports = [Transport::Serial, Transport::Tcp, Transport::Tls, Transport::Udp];
    let all =
        transports.into_iter().flat_map(|transport| Framing::ALL.map(|framing| ListenerKind { transport, framing }));
    all.filter(|kind| kind.transport != Transport::Serial || kind.framing != Framing::Mbap)
}

fn name(ListenerKind { transport, framing }: ListenerKind) -> String {
    format!("{transport:?}-{framing:?}").to_lowercase()
}

fn every_listener_reaches(transport: Transport, framing: Framing) {
    let authority = Authority::new();
    let (endpoint, far_end) = far_end(transport, framing, &authority);
    let mut config = [HTTP, &bus("far", &[&endpoint, framing.setting(), "char_timeout = '10ms'"])].concat();
    let ports: Vec<_> = kinds().map(|_| Port::new()).collect();
    let mut masters = Vec::new();
    for (kind, port) in kinds().zip(&ports) {
        let endpoint = match kind.transport {
            Transport::Serial => format!("{}\nbaud = 115200\nunits = '7'", port.setting()),
            Transport::Tcp => String::new(),
            Transport::Tls => authority.setting(),
            Transport::Udp => "transport = 'udp'".into(),
        };
        masters.push((kind.transport == Transport::Serial).then(|| port.plug()));
        config += &listener(&name(kind), &format!("{endpoint}\n{}", kind.framing.setting()));
    }
    let gateway = Gateway::start(&config);
    let (mut line, _port) = match far_end {
        FarEnd::Serial(port, line) => (line, Some(port)),
        FarEnd::Tcp(server) => (Line::accept(&server, framing), None),
        FarEnd::Tls(server) => (authority.accept(&server, framing).unwrap(), None),
        FarEnd::Udp(server) => (accept_first_datagram(&gateway, "tcp-mbap", server, framing), None),
    };
    gateway.await_metric("bus_up", 1);

    for (kind, master) in kinds().zip(masters) {
        let address = || gateway.address(&name(kind));
        let mut client = match kind.transport {
            Transport::Serial => {
                gateway.await_log(&[&format!("listener {}: opened", name(kind))]);
                Client::new(master.unwrap(), kind.framing)
            }
            Transport::Tcp => Client::tcp(address()),
            Transport::Tls => authority.client(None).connect(address()),
            Transport::Udp => Client::udp(address()),
        }
        .framed(kind.framing);
        println!("from {kind:?} to {:?}", (transport, framing));
        client.exchange(&mut line, 7, &request(3, 0, 125));
        client.exchange(&mut line, 7, &write_many(0, 123));
        client.exchange_with(&mut line, 7, &read(9), &exception(&read(9), 2));
        client.exchange_with(&mut line, 7, &hex("41 0102"), &hex("41 030405"));
    }
}

fn far_end(transport: Transport, framing: Framing, authority: &Authority) -> (String, FarEnd) {
    let (server, connect) = tcp_server();
    match transport {
        Transport::Serial => {
            let port = Port::new();
            let line = Line::new(port.plug(), framing);
            (port.setting(), FarEnd::Serial(port, line))
        }
        Transport::Tcp => (connect, FarEnd::Tcp(server)),
        Transport::Tls => (format!("{connect}\n{}", authority.setting()), FarEnd::Tls(server)),
        Transport::Udp => {
            let (server, connect) = udp_server();
            (connect, FarEnd::Udp(server))
        }
    }
}

#[test]
fn every_listener_reaches_a_serial_bus() {
    for framing in Framing::SERIAL {
        every_listener_reaches(Transport::Serial, framing);
    }
}

#[test]
fn every_listener_reaches_a_bus_over_tcp() {
    for framing in Framing::ALL {
        every_listener_reaches(Transport::Tcp, framing);
    }
}

#[test]
fn every_listener_reaches_a_bus_over_tls() {
    for framing in Framing::ALL {
        every_listener_reaches(Transport::Tls, framing);
    }
}

#[test]
fn every_listener_reaches_a_bus_over_udp() {
    for framing in Framing::ALL {
        every_listener_reaches(Transport::Udp, framing);
    }
}
