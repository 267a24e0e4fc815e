//! Simulated slaves on a paced line, for the demo, `simulate`, the tests and the benchmark.

pub mod demo;
mod faults;
mod line;
mod master;
mod network;
mod pacer;
mod plant;
mod slave;
mod table;
mod wire;

pub use faults::Faults;
pub use line::{Line, Pty};
pub use network::NetworkFaults;
pub use pacer::{Chunk, Pacer, Transmission};
pub use plant::Plant;
pub use slave::Slave;
pub use table::Table;
pub use wire::{Options, ReceivedRequest, Record, WrongSpeed};
