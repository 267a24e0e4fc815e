//! The flags that make the socket behave like a network device as it is sold.

use std::time::Duration;

use crate::config::parse::{self, MINUTE, Parsed};
use crate::protocol::Framing;
use crate::sim::NetworkFaults;

/// Each has a thread.
pub const MOST_CONNECTIONS: usize = 64;

#[derive(clap::Args)]
#[command(next_help_heading = "The device behind --listen")]
pub struct NetworkFlags {
    /// It puts the newest request's transaction id on each reply, as many converters do
    #[arg(long)]
    newest_id: bool,
    /// It closes the connection after each reply
    #[arg(long)]
    close_after_reply: bool,
    /// It closes a connection that has been idle for so long
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    close_idle: Option<Duration>,
    /// It ignores requests that come sooner after connecting
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    connect_delay: Option<Duration>,
    /// It sends stray bytes at this interval
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    heartbeat: Option<Duration>,
    /// It has room for so many connections, and closes any further one
    #[arg(long, value_name = "N", value_parser = count)]
    pub max_connections: Option<usize>,
    /// It works on so many of a connection's requests at once, and the others wait [default: 64]
    #[arg(long, value_name = "N", value_parser = count)]
    max_in_flight: Option<usize>,
}

impl NetworkFlags {
    pub fn faults(&self, is_socket: bool, framing: Framing) -> Parsed<NetworkFaults> {
        let faults = NetworkFaults {
            newest_id: self.newest_id,
            close_after_reply: self.close_after_reply,
            close_idle: self.close_idle,
            connect_delay: self.connect_delay.unwrap_or_default(),
            heartbeat: self.heartbeat,
            max_in_flight: self.max_in_flight,
        };
        if !is_socket && (faults != NetworkFaults::NONE || self.max_connections.is_some()) {
            return Err("the flags of a network device are for a socket; add --listen 127.0.0.1:5020".into());
        }
        if self.newest_id && framing != Framing::Mbap {
            return Err("only Modbus TCP has transaction ids; leave out --newest-id or --framing".into());
        }
        Ok(faults)
    }
}

fn duration(text: &str) -> Parsed<Duration> {
    parse::duration(Duration::from_millis(1)..=60 * MINUTE)(text)
}

fn count(text: &str) -> Parsed<usize> {
    parse::number(1..=MOST_CONNECTIONS)(text)
}
