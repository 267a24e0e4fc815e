//! Writes the frames of the feed as pcapng.
//!
//! No link type makes Wireshark decode a serial line as Modbus without being set up. So each bus becomes an
//! interface with one made-up TCP connection to port 502, and each intact frame a Modbus TCP message on it. Damaged
//! frames, echoes and noise go as they were, in UDP datagrams. A packet's comment has the client and the true bytes.

use std::collections::HashMap;
use std::io::{self, Write};
use std::time::UNIX_EPOCH;

use pcap_file::DataLink;
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{InterfaceDescriptionBlock, InterfaceDescriptionOption};
use pcap_file::pcapng::blocks::opt_common::CommonOption;

use crate::observe::traffic::{Item, Line};
use crate::protocol::Framing;

/// The master and the slaves, in the range that RFC 5737 keeps for documentation.
const HOSTS: [[u8; 4]; 2] = [[192, 0, 2, 1], [192, 0, 2, 2]];
const MODBUS_PORT: u16 = 502;
const DISCARD_PORT: u16 = 9;
const FIRST_DYNAMIC_PORT: u16 = 49152;
const TCP: u8 = 6;
const UDP: u8 = 17;

pub struct Capture<W> {
    out: W,
    /// Gathers whole blocks, so that the file is complete after each write.
    blocks: PcapNgWriter<Vec<u8>>,
    buses: HashMap<String, Connection>,
    lost: u64,
}

struct Connection {
    interface: u32,
    /// The next sequence numbers of the master and the slaves.
    sequence: [u32; 2],
    transaction: u16,
    /// The transaction id of the last request to each address. A late reply gets that id too.
    asked: [u16; 256],
}

impl<W: Write> Capture<W> {
    pub fn new(out: W) -> io::Result<Self> {
        let blocks = PcapNgWriter::new(Vec::new()).map_err(io::Error::other)?;
        let mut capture = Self { out, blocks, buses: HashMap::new(), lost: 0 };
        // Some readers refuse a file with no interface, which is what a capture of a silent gateway would be.
        capture.add_interface("modgate")?;
        capture.write_out()?;
        Ok(capture)
    }

    pub fn add(&mut self, item: &Item) -> io::Result<()> {
        match item {
            Item::Lost { lost } => self.lost += lost,
            Item::Line(line) => self.add_line(line)?,
        }
        self.write_out()
    }

    fn add_line(&mut self, line: &Line) -> io::Result<()> {
        let (Some(bus), Some(frame)) = (&line.bus, &line.frame) else { return Ok(()) };
        let connection = match self.buses.get_mut(bus) {
            Some(connection) => connection,
            None => {
                let interface = self.add_interface(bus)?;
                let new = Connection { interface, sequence: [1; 2], transaction: 0, asked: [0; 256] };
                self.buses.entry(bus.clone()).or_insert(new)
            }
        };
        let packet = match (line.slave, &line.pdu) {
            (Some(address), Some(pdu)) => {
                let is_request = matches!(
                    &*line.event,
                    "request" | "echo_probe" | "block" | "refresh" | "retry" | "broadcast" | "foreign_request"
                );
                connection.message(is_request, address, &bytes(pdu))
            }
            _ => connection.datagram(&bytes(frame)),
        };
        let client = line.client.as_ref().map(|client| format!(" for {client}")).unwrap_or_default();
        let comment = format!("{}{client}, on the wire: {frame}", line.event);
        let mut options = vec![EnhancedPacketOption::Common(CommonOption::Comment(comment.into()))];
        options.extend((self.lost > 0).then(|| EnhancedPacketOption::DropCount(std::mem::take(&mut self.lost))));
        let time = humantime::parse_rfc3339(&line.time).map_err(io::Error::other)?;
        let block = EnhancedPacketBlock {
            interface_id: connection.interface,
            timestamp: time.duration_since(UNIX_EPOCH).unwrap_or_default(),
            original_len: packet.len() as u32,
            data: packet.into(),
            options,
        };
        self.blocks.write_pcapng_block(block).map_err(io::Error::other)?;
        Ok(())
    }

    fn add_interface(&mut self, name: &str) -> io::Result<u32> {
        let mut interface = InterfaceDescriptionBlock::new(DataLink::RAW, 0);
        interface.options.push(InterfaceDescriptionOption::IfName(name.into()));
        self.blocks.write_pcapng_block(interface).map_err(io::Error::other)?;
        Ok(self.blocks.interfaces().len() as u32 - 1)
    }

    fn write_out(&mut self) -> io::Result<()> {
        self.out.write_all(&std::mem::take(self.blocks.get_mut()))
    }
}

impl Connection {
    fn message(&mut self, is_request: bool, address: u8, pdu: &[u8]) -> Vec<u8> {
        if is_request {
            self.transaction = self.transaction.wrapping_add(1);
            self.asked[usize::from(address)] = self.transaction;
        }
        let message = Framing::Mbap.encode(self.asked[usize::from(address)], address, pdu);
        let (from, to) = if is_request { (0, 1) } else { (1, 0) };
        let ports = [self.port(), MODBUS_PORT];
        // RFC 9293 3.1: ports, sequence numbers, a header of 5 words with PSH and ACK, window, checksum, urgency.
        let segment = [
            &ports[from].to_be_bytes()[..],
            &ports[to].to_be_bytes(),
            &self.sequence[from].to_be_bytes(),
            &self.sequence[to].to_be_bytes(),
            &[0x50, 0x18, 0xFF, 0xFF, 0, 0, 0, 0],
            &message,
        ];
        let mut segment = segment.concat();
        self.sequence[from] = self.sequence[from].wrapping_add(message.len() as u32);
        let size = (segment.len() as u16).to_be_bytes();
        let sum = checksum(&[&HOSTS[from][..], &HOSTS[to], &[0, TCP], &size, &segment].concat());
        segment[16..18].copy_from_slice(&sum);
        packet(TCP, HOSTS[from], HOSTS[to], &segment)
    }

    /// RFC 768, with no checksum.
    fn datagram(&self, bytes: &[u8]) -> Vec<u8> {
        let header = [DISCARD_PORT, self.port(), (8 + bytes.len()) as u16, 0].map(u16::to_be_bytes);
        packet(UDP, HOSTS[1], HOSTS[0], &[header.as_flattened(), bytes].concat())
    }

    fn port(&self) -> u16 {
        FIRST_DYNAMIC_PORT | self.interface as u16
    }
}

/// RFC 791 3.1: version and header size, length, "don't fragment", time to live, protocol, checksum, addresses.
fn packet(protocol: u8, from: [u8; 4], to: [u8; 4], payload: &[u8]) -> Vec<u8> {
    let size = ((20 + payload.len()) as u16).to_be_bytes();
    let mut packet = [&[0x45, 0][..], &size, &[0, 0, 0x40, 0, 64, protocol, 0, 0], &from, &to].concat();
    let sum = checksum(&packet);
    packet[10..12].copy_from_slice(&sum);
    packet.extend(payload);
    packet
}

/// RFC 1071.
fn checksum(bytes: &[u8]) -> [u8; 2] {
    let words = bytes.chunks(2).map(|pair| u16::from_be_bytes([pair[0], *pair.get(1).unwrap_or(&0)]));
    let sum = words.fold(0u16, |sum, word| {
        let (sum, carry) = sum.overflowing_add(word);
        sum + u16::from(carry)
    });
    (!sum).to_be_bytes()
}

fn bytes(hex: &str) -> Vec<u8> {
    hex.split(' ').filter_map(|byte| u8::from_str_radix(byte, 16).ok()).collect()
}
