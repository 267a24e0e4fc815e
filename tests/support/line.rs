//! The far side of a bus, which the test drives step by step.

use std::fs::File;
use std::net::{TcpListener, UdpSocket};
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::sync::Mutex;

use rustix::pty::{OpenptFlags, grantpt, openpt, ptsname, unlockpt};
use rustix::termios::{OptionalActions, tcgetattr, tcsetattr};
use socket2::Socket;
use tempfile::TempDir;

use super::{Framing, PATIENCE, Wire, eventually, hex, pdu};

/// The place where a serial adapter appears, as under /dev/serial/by-id.
pub struct Port {
    folder: TempDir,
    /// Held for as long as the name exists. Otherwise the name might lead a gateway to another test's terminal.
    terminal: Mutex<Option<OwnedFd>>,
}

impl Port {
    pub fn new() -> Self {
        Self { folder: TempDir::new().unwrap(), terminal: Mutex::new(None) }
    }

    pub fn path(&self) -> PathBuf {
        self.folder.path().join("tty")
    }

    /// The line of configuration that names it.
    pub fn setting(&self) -> String {
        format!("device = '{}'", self.path().display())
    }

    /// Makes a pseudo-terminal appear here, and returns its other end.
    pub fn plug(&self) -> Wire {
        let master = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
        grantpt(&master).unwrap();
        unlockpt(&master).unwrap();
        let mut settings = tcgetattr(&master).unwrap();
        settings.make_raw();
        tcsetattr(&master, OptionalActions::Now, &settings).unwrap();
        std::os::unix::fs::symlink(ptsname(&master, []).unwrap().to_str().unwrap(), self.path()).unwrap();
        *self.terminal.lock().unwrap() = Some(master.try_clone().unwrap());
        Wire::new(File::from(master))
    }

    pub fn unplug(&self, end: Wire) {
        std::fs::remove_file(self.path()).unwrap();
        drop(end);
        *self.terminal.lock().unwrap() = None;
    }
}

/// The slaves of one bus.
pub struct Line {
    pub wire: Wire,
    pub framing: Framing,
    /// Of the last request, on an MBAP bus.
    pub transaction: u16,
}

impl Line {
    pub fn new(wire: Wire, framing: Framing) -> Self {
        Self { wire, framing, transaction: 0 }
    }

    /// Waits for the gateway to connect.
    #[track_caller]
    pub fn accept(server: &TcpListener, framing: Framing) -> Self {
        server.set_nonblocking(true).unwrap();
        let (stream, _) = eventually(|| server.accept().map_err(|error| format!("nobody connected: {error}")));
        stream.set_nodelay(true).unwrap();
        Self::new(Wire::new(stream), framing)
    }

    /// Waits for the gateway's first datagram, which tells where replies go.
    #[track_caller]
    pub fn accept_udp(server: UdpSocket, framing: Framing) -> Self {
        server.set_read_timeout(Some(PATIENCE)).unwrap();
        server.connect(server.peek_from(&mut [0]).unwrap().1).unwrap();
        Self::new(Wire::new(Socket::from(server)), framing)
    }

    /// The very next bytes are this request.
    #[track_caller]
    pub fn expect(&mut self, address: u8, request: &[u8]) {
        self.note_transaction();
        self.wire.expect(&self.frame(address, request));
    }

    /// The next request, which may be any of functions 1 to 6.
    #[track_caller]
    pub fn next_request(&mut self) -> (u8, Vec<u8>) {
        self.note_transaction();
        let body = match self.framing {
            Framing::Mbap => self.wire.peek(12)[6..].to_vec(),
            Framing::Rtu => self.wire.peek(6).to_vec(),
            Framing::Ascii => hex(std::str::from_utf8(&self.wire.peek(13)[1..]).unwrap()),
        };
        self.expect(body[0], &body[1..]);
        (body[0], body[1..].to_vec())
    }

    #[track_caller]
    pub fn send(&mut self, address: u8, reply: &[u8]) {
        self.wire.send(&self.frame(address, reply));
    }

    /// Sends a healthy slave's reply to a request that was expected earlier.
    #[track_caller]
    pub fn reply(&mut self, address: u8, request: &[u8]) {
        self.send(address, &pdu::reply(address, request));
    }

    #[track_caller]
    pub fn answer(&mut self, address: u8, request: &[u8]) {
        self.expect(address, request);
        self.reply(address, request);
    }

    #[track_caller]
    pub fn answer_next(&mut self) -> (u8, Vec<u8>) {
        let (address, request) = self.next_request();
        self.reply(address, &request);
        (address, request)
    }

    #[track_caller]
    pub fn answer_damaged(&mut self, address: u8, request: &[u8]) {
        self.expect(address, request);
        self.wire.send(&self.framing.damaged(address, &pdu::reply(address, request)));
    }

    pub fn frame(&self, address: u8, pdu: &[u8]) -> Vec<u8> {
        self.framing.encode(self.transaction, address, pdu)
    }

    #[track_caller]
    fn note_transaction(&mut self) {
        if self.framing == Framing::Mbap {
            self.transaction = u16::from_be_bytes(self.wire.peek(2).try_into().unwrap());
        }
    }
}
