//! A Modbus master that sends exactly what it is told to.

use std::net::{IpAddr, Shutdown, SocketAddr};
use std::time::Duration;

use socket2::{Domain, Socket, Type};

use super::{Framing, Line, PATIENCE, Wire, pdu};

pub struct Client {
    pub wire: Wire,
    framing: Framing,
    transaction: u16,
    /// MBAP replies that came before the one that was waited for.
    early_replies: Vec<Vec<u8>>,
}

/// A request whose reply can be waited for.
#[derive(Clone, Debug)]
pub struct Sent {
    pub transaction: u16,
    pub unit: u8,
    pub pdu: Vec<u8>,
}

impl Client {
    pub fn new(wire: Wire, framing: Framing) -> Self {
        Self { wire, framing, transaction: 0, early_replies: Vec::new() }
    }

    pub fn tcp(server: SocketAddr) -> Self {
        Self::connect(Type::STREAM, server.ip(), server)
    }

    /// Each address in 127.0.0.0/8 is another host to the gateway.
    pub fn tcp_from(source: &str, server: SocketAddr) -> Self {
        Self::connect(Type::STREAM, source.parse().unwrap(), server)
    }

    pub fn udp(server: SocketAddr) -> Self {
        Self::connect(Type::DGRAM, server.ip(), server)
    }

    pub fn udp_from(source: &str, server: SocketAddr) -> Self {
        Self::connect(Type::DGRAM, source.parse().unwrap(), server)
    }

    fn connect(kind: Type, source: IpAddr, server: SocketAddr) -> Self {
        assert!(server.ip().is_loopback(), "{server} is not on this machine");
        let socket = Socket::new(Domain::for_address(server), kind, None).unwrap();
        socket.bind(&SocketAddr::new(source, 0).into()).unwrap();
        if kind == Type::STREAM {
            socket.set_tcp_nodelay(true).unwrap();
        }
        match socket.connect_timeout(&server.into(), PATIENCE) {
            // The server may turn a connection away before this thread has seen it succeed.
            Err(error) if error.kind() != std::io::ErrorKind::ConnectionReset => panic!("{server}: {error}"),
            _ => Self::new(Wire::new(socket), Framing::Mbap),
        }
    }

    pub fn framed(self, framing: Framing) -> Self {
        Self { framing, ..self }
    }

    #[track_caller]
    pub fn send(&mut self, unit: u8, pdu: &[u8]) -> Sent {
        self.transaction = self.transaction.wrapping_add(1);
        let sent = Sent { transaction: self.transaction, unit, pdu: pdu.to_vec() };
        self.repeat(&sent);
        sent
    }

    #[track_caller]
    pub fn repeat(&mut self, sent: &Sent) {
        self.wire.send(&self.framing.encode(sent.transaction, sent.unit, &sent.pdu));
    }

    /// Sends the end of the stream in the same segment as the request, so that no delay can come between them.
    pub fn send_and_half_close(&mut self, unit: u8, pdu: &[u8]) -> Sent {
        self.wire.socket().set_tcp_cork(true).unwrap();
        let sent = self.send(unit, pdu);
        self.wire.socket().shutdown(Shutdown::Write).unwrap();
        sent
    }

    pub fn reset(self) {
        self.wire.socket().set_linger(Some(Duration::ZERO)).unwrap();
    }

    #[track_caller]
    pub fn expect(&mut self, sent: &Sent, reply: &[u8]) {
        if self.framing == Framing::Mbap {
            let got = self.receive(sent);
            assert!(got == reply, "to {sent:02x?}\nwanted {reply:02x?}\ngot    {got:02x?}");
        } else {
            self.wire.expect(&self.framing.encode(0, sent.unit, reply));
        }
    }

    /// Expects the reply of the healthy slave whose address is the request's unit.
    #[track_caller]
    pub fn expect_answer(&mut self, sent: &Sent) {
        self.expect(sent, &pdu::reply(sent.unit, &sent.pdu));
    }

    #[track_caller]
    pub fn expect_exception(&mut self, sent: &Sent, code: u8) {
        self.expect(sent, &pdu::exception(&sent.pdu, code));
    }

    /// Reads from a healthy slave. A reply that the test did not expect would come before this read's.
    #[track_caller]
    pub fn assert_no_other_reply(&mut self, line: &mut Line, unit: u8) {
        self.exchange(line, unit, &pdu::read(902));
        assert!(self.early_replies.is_empty(), "unexpected replies: {:02x?}", self.early_replies);
        self.wire.assert_nothing_came();
    }

    /// The PDU of the reply to an MBAP request.
    #[track_caller]
    pub fn receive(&mut self, sent: &Sent) -> Vec<u8> {
        loop {
            if let Some(index) =
                self.early_replies.iter().position(|frame| frame[..2] == sent.transaction.to_be_bytes())
            {
                let frame = self.early_replies.remove(index);
                assert_eq!(frame, Framing::Mbap.encode(sent.transaction, sent.unit, &frame[7..]), "a wrong header");
                return frame[7..].to_vec();
            }
            self.early_replies.push(self.wire.take_mbap());
        }
    }

    /// A request that the gateway must answer by itself, with this exception.
    #[track_caller]
    pub fn is_refused(&mut self, unit: u8, request: &[u8], code: u8) {
        let sent = self.send(unit, request);
        self.expect_exception(&sent, code);
    }

    /// A whole transaction with the healthy slave whose address is `unit`.
    #[track_caller]
    pub fn exchange(&mut self, line: &mut Line, unit: u8, request: &[u8]) {
        self.exchange_as(unit, line, unit, request);
    }

    /// A whole transaction in which `unit` leads to the healthy slave at `address`.
    #[track_caller]
    pub fn exchange_as(&mut self, unit: u8, line: &mut Line, address: u8, request: &[u8]) {
        let sent = self.send(unit, request);
        line.answer(address, request);
        self.expect(&sent, &pdu::reply(address, request));
    }

    /// A whole transaction in which the slave gives this reply.
    #[track_caller]
    pub fn exchange_with(&mut self, line: &mut Line, unit: u8, request: &[u8], reply: &[u8]) {
        let sent = self.send(unit, request);
        line.expect(unit, request);
        line.send(unit, reply);
        self.expect(&sent, reply);
    }
}
