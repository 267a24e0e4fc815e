//! A client for the rows that time single reads or sweeps. It waits for each reply, and checks every value.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use modgate::protocol::{Framing, Function, ReadRange, pdu};

use crate::Result;

/// It reads the registers of slave 1.
pub struct Reader {
    stream: TcpStream,
    transaction: u16,
}

pub fn holding(start: u16, quantity: u16) -> ReadRange {
    ReadRange { function: Function::READ_HOLDING_REGISTERS, start, quantity }
}

impl Reader {
    pub fn connect(address: SocketAddr) -> Result<Self> {
        let stream = TcpStream::connect(address)?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(Duration::from_secs(10)))?;
        Ok(Self { stream, transaction: 0 })
    }

    /// Gives the time until the reply. An exception is an error.
    pub fn read(&mut self, range: ReadRange) -> Result<Duration> {
        self.transaction = self.transaction.wrapping_add(1);
        let (began, mut reply) = (Instant::now(), vec![0; 6]);
        self.stream.write_all(&Framing::Mbap.encode(self.transaction, 1, &range.request()))?;
        self.stream.read_exact(&mut reply)?;
        reply.resize(6 + usize::from(pdu::word(&reply, 4).unwrap_or(0)), 0);
        self.stream.read_exact(&mut reply[6..])?;
        let wait = began.elapsed();

        let first = range.start + if range.function == Function::READ_HOLDING_REGISTERS { 100 } else { 200 };
        let mut expected = vec![range.function.0, range.data_size() as u8];
        expected.extend((first..first + range.quantity).flat_map(u16::to_be_bytes));
        if reply != Framing::Mbap.encode(self.transaction, 1, &expected) {
            return Err(format!("it answered {range:?} with {reply:02x?}").into());
        }
        Ok(wait)
    }
}
