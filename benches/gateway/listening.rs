//! What a `listen_only` bus costs. The benchmark plays the line's master and its slaves.

use std::io::{Read as _, Write};
use std::net::{SocketAddr, TcpStream};
use std::thread::sleep;

use modgate::protocol::Framing;
use rustix::pty::{OpenptFlags, openpt, ptsname, unlockpt};

use crate::Result;
use crate::gateway::Program;
use crate::scenarios::{FAST, Measured, in_turn};

const EXCHANGES: usize = 500;
/// As from a 16550.
const BATCH: usize = 8;

/// In microseconds.
pub fn cpu_a_frame(program: &Program) -> Result<Measured> {
    let wire = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC)?;
    unlockpt(&wire)?;
    let port = ptsname(&wire, Vec::new())?;
    let more = format!(
        "[listener.tap]\nbind = '127.0.0.1:0'\nbuses = ['tap']\n\
         [bus.tap]\ndevice = {port:?}\nbaud = {FAST}\nformat = '8N2'\nlisten_only = true\ncache = '1s'\n"
    );
    let gateway = program.start_with(FAST, 1, 1, &more)?;
    let (line, before) = (gateway.buses[0].line, gateway.usage()?.cpu);
    for read in (0..EXCHANGES).map(in_turn(8)) {
        for pdu in [read.request(), read.reply()] {
            for batch in Framing::Rtu.encode(0, read.unit, &pdu).chunks(BATCH) {
                sleep(line.duration(batch.len()));
                rustix::io::write(&wire, batch)?;
            }
            sleep(line.t35());
        }
    }
    let cpu = gateway.usage()?.cpu.saturating_sub(before);
    let paired = replies_counted(gateway.http)?;
    // The last may still be on its way.
    if paired + 1 < EXCHANGES {
        return Err(format!("it paired only {paired} of {EXCHANGES} requests with their replies").into());
    }
    Ok(Measured { values: vec![cpu.as_micros() as f64 / (2 * EXCHANGES) as f64], requests: 0, cut_short: 0 })
}

fn replies_counted(http: SocketAddr) -> Result<usize> {
    let (mut stream, mut page) = (TcpStream::connect(http)?, String::new());
    stream.write_all(b"GET /metrics HTTP/1.0\r\nHost: 127.0.0.1\r\n\r\n")?;
    stream.read_to_string(&mut page)?;
    let series = page.lines().filter(|line| line.starts_with("modgate_slave_response_seconds_count{bus=\"tap\""));
    Ok(series.filter_map(|line| line.rsplit(' ').next()?.parse::<usize>().ok()).sum())
}
