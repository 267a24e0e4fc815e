//! What has been recorded of the buses and listeners. It is plain data, with no lock and no clock, and knows nothing
//! of the views that read it.

mod bus;
mod counts;
mod exception_table;
mod failing;
mod failures;
mod hosts;
mod link;
mod listener;
mod listeners;
mod master_line;
mod near_miss;
mod polls;
mod priorities;
mod read_ahead;
mod refusals;
mod slave;
mod tally;
mod timing;

pub use bus::{BusState, RefusedLine, UartErrors};
pub use counts::{ClientCounts, Histogram, LineCounts, Ratio, RequestCounts, SILENCES, SlaveCounts};
pub use failing::FailingRequest;
pub use failures::{Failing, Failure, FailureCounts, FailureKey, LastFailure};
pub use hosts::Host;
pub use link::Breaks;
pub use listener::{ListenerState, NetworkDevice, Unrouted};
pub use listeners::{ListenerChange, ListenerTable};
pub use master_line::MasterLine;
pub use near_miss::NearMiss;
pub use polls::Poll;
pub use priorities::Level;
pub use read_ahead::{Block, BlockEnd, BlockTable, ReadAheadCounts, Results};
pub use refusals::{Refusal, Refused, RefusedRequest};
pub use slave::SlaveState;
pub use tally::WINDOW_SPAN;
