//! The machine's serial ports and its sockets to devices, each with the wire behind it.

use std::collections::VecDeque;
use std::path::Path;

use modgate::gateway::LinkId;

use super::plant::{Line, Switch};
use crate::plan::Nanos;

const FIRST_DEVICE: u16 = 2000;
const FIRST_ENTRANCE: u16 = 1000;

/// What a path or a port number leads to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Place {
    Device(usize),
    Entrance(usize),
}

impl Place {
    pub fn number(self) -> u16 {
        match self {
            Self::Device(index) => FIRST_DEVICE + index as u16,
            Self::Entrance(index) => FIRST_ENTRANCE + index as u16,
        }
    }

    pub fn path(self, by_symlink: bool) -> String {
        format!("/dev/simulated/{}/{}", if by_symlink { "by-id" } else { "tty" }, self.number())
    }

    pub fn of_number(number: u16) -> Self {
        match number.checked_sub(FIRST_DEVICE) {
            Some(index) => Self::Device(index.into()),
            None => Self::Entrance((number - FIRST_ENTRANCE).into()),
        }
    }

    pub fn of_path(path: &Path) -> Self {
        Self::of_number(path.file_name().unwrap().to_str().unwrap().parse().unwrap())
    }
}

/// Nothing collides on the wire: who would speak into another's frame speaks after it.
pub struct Link {
    pub line: Line,
    /// Who has it open.
    pub holder: Option<LinkId>,
    /// How often it has been opened.
    pub openings: u64,
    pub opened_at: Nanos,
    /// When the device will close the present connection.
    pub closes_at: Option<Nanos>,
    pub is_broken: bool,
    /// It cannot be opened before this.
    pub returns_at: Nanos,
    /// What the kernel holds for the gateway. Each is one read.
    pub input: VecDeque<Vec<u8>>,
    /// When the gateway's last frame has left the UART.
    pub sent_at: Nanos,
    busy_until: Nanos,
    on_the_way: VecDeque<Chunk>,
}

struct Chunk {
    arrives: Nanos,
    bytes: Vec<u8>,
}

impl Link {
    pub fn new(line: Line) -> Self {
        Self {
            line,
            holder: None,
            openings: 0,
            opened_at: 0,
            closes_at: None,
            is_broken: false,
            returns_at: 0,
            input: VecDeque::new(),
            sent_at: 0,
            busy_until: 0,
            on_the_way: VecDeque::new(),
        }
    }

    /// When somebody else may begin a frame.
    pub fn free_at(&self) -> Nanos {
        self.busy_until + self.line.silence()
    }

    /// Whether the process switches the driver itself, and so waits until each frame has left.
    pub fn blocks(&self) -> bool {
        matches!(self.line.switch, Switch::Rts(_))
    }

    /// The gateway sends. Returns when the far end has the frame.
    pub fn transmit(&mut self, now: Nanos, frame: &[u8]) -> Nanos {
        let start = now + self.line.delay_before();
        self.sent_at = start + self.line.time(frame.len());
        let start = start.max(self.busy_until);
        if self.line.echoes {
            self.speak(start, frame);
        }
        self.busy_until = start + self.line.time(frame.len());
        self.busy_until
    }

    /// The far end sends. Returns when the machine has the frame.
    pub fn speak(&mut self, start: Nanos, frame: &[u8]) -> Nanos {
        self.busy_until = start;
        for bytes in frame.chunks(self.line.chunk) {
            self.busy_until += self.line.time(bytes.len());
            self.on_the_way.push_back(Chunk { arrives: self.busy_until, bytes: bytes.to_vec() });
        }
        self.busy_until
    }

    pub fn next_arrival(&self) -> Option<Nanos> {
        self.on_the_way.front().map(|chunk| chunk.arrives)
    }

    /// The next bytes that have reached the machine by now.
    pub fn take_arrived(&mut self, now: Nanos) -> Option<Vec<u8>> {
        self.next_arrival().filter(|arrives| *arrives <= now)?;
        self.on_the_way.pop_front().map(|chunk| chunk.bytes)
    }

    pub fn read(&mut self, buffer: &mut [u8], is_datagram: bool) -> Option<usize> {
        let mut count = 0;
        while let Some(bytes) = self.input.front().filter(|bytes| count + bytes.len() <= buffer.len()) {
            buffer[count..count + bytes.len()].copy_from_slice(bytes);
            count += bytes.len();
            self.input.pop_front();
            if is_datagram {
                break;
            }
        }
        (count > 0).then_some(count)
    }
}
