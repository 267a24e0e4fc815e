//! Simulated slaves on a paced line, for the demo, `simulate`, the tests and the benchmark.

pub mod demo;
mod line;
mod pacer;
mod plant;
mod slave;
mod wire;

pub use line::{Line, Pty};
pub use pacer::{Chunk, Pacer, Transmission};
pub use plant::{Faults, Plant};
pub use slave::{Slave, Table};
pub use wire::{Options, ReceivedRequest, Record, WrongSpeed};
