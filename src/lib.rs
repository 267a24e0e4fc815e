//! The inside of the `modgate` binary, exposed for its tests, benchmark and fuzz targets only.
//!
//! modgate offers no Rust API: anything here may change in any release.
#![doc(hidden)]

pub mod cli;
pub mod config;
pub mod daemon;
pub mod engine;
pub mod gateway;
pub mod link;
pub mod observe;
pub mod protocol;
pub mod sim;
