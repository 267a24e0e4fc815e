//! What `scan`, `read` and `write` share: their flags, the sending of requests, and the encoding of values.

mod answer;
mod connection;
mod data_address;
mod driver;
mod error;
mod inventory;
mod line;
mod requester;
mod target;
mod tcp;
mod value;

use tokio::signal::unix::{SignalKind, signal};

pub use answer::Answer;
pub use connection::{ConnectionFlags, DirectionFlags};
pub use data_address::{DataAddress, DataAddressFlags, DataTable};
pub use driver::step as step_bus;
pub use error::RequestError;
pub use inventory::{PortInfo, inventory};
pub use line::warn_of_port;
pub use requester::Requester;
pub use target::Target;
pub use value::{Encoding, Value, ValueType, pack_bits};

use super::Failure;
use crate::engine::BusSettings;

// The flags of `read` and `write`. A doc comment here would replace their help.
#[derive(Debug, clap::Args)]
pub struct ValueFlags {
    #[command(flatten)]
    start: DataAddressFlags,
    #[command(flatten)]
    encoding: Encoding,
    #[command(flatten)]
    pub connection: ConnectionFlags,
}

impl ValueFlags {
    pub fn check(&self) -> Result<(DataAddress, Encoding, BusSettings), Failure> {
        let start = self.start.required()?;
        Ok((start, self.encoding.for_table(start.table)?, self.connection.settings()?))
    }
}

/// Runs `work` to its end, or gives `None` on Ctrl-C or SIGTERM, so that the caller can leave the line in order.
pub async fn unless_interrupted<T>(work: impl Future<Output = T>) -> Result<Option<T>, Failure> {
    let listen = |kind| signal(kind).map_err(|error| Failure::Runtime(format!("cannot wait for Ctrl-C: {error}")));
    let (mut interrupt, mut terminate) = (listen(SignalKind::interrupt())?, listen(SignalKind::terminate())?);
    Ok(tokio::select! {
        result = work => Some(result),
        _ = interrupt.recv() => None,
        _ = terminate.recv() => None,
    })
}
