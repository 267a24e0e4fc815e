//! The first argument of `read` and `scan`, which stands for `--connect` or `--device`.

use std::path::PathBuf;
use std::str::FromStr;

use crate::config::parse::{self, Parsed};

#[derive(Clone, Debug)]
pub enum Target {
    Device(PathBuf),
    Connect(String, u16),
}

impl FromStr for Target {
    type Err = String;

    fn from_str(text: &str) -> Parsed<Self> {
        if text.starts_with(['/', '.']) {
            parse::device(text).map(Self::Device)
        } else {
            parse::host_and_port(text).map(|(host, port)| Self::Connect(host, port))
        }
    }
}
