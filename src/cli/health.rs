//! `modgate health`: a probe for an image that has no curl.

use std::path::PathBuf;

use super::Failure;
use super::http_client::HttpClient;
use super::output::print;
use crate::config::{Flags, Sources};

#[derive(clap::Args)]
#[command(after_help = "It finds the address as `modgate run` does: in --http, in MODGATE_HTTP__BIND, or in the file.

Examples:
  modgate health            every task is alive, as /healthz tells
  modgate health --ready    every port and upstream is open, as /readyz tells")]
pub struct Args {
    /// Ask whether every link is open
    #[arg(long)]
    ready: bool,
    /// The gateway's configuration [default: /etc/modgate/modgate.toml]
    #[arg(long, short, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Where the gateway serves HTTP [default: 127.0.0.1:9502]
    #[arg(long, value_name = "ADDRESS:PORT")]
    http: Option<String>,
}

pub fn run(args: &Args) -> Result<(), Failure> {
    let sources = Sources { file: args.config.clone(), flags: Flags { http: args.http.clone(), ..Flags::default() } };
    let bind = sources.http_bind().map_err(Failure::usage)?;
    let bind = bind.ok_or_else(|| Failure::usage("HTTP is off, so there is nobody to ask; set bind in [http]"))?;
    HttpClient::at(bind).get(if args.ready { "/readyz" } else { "/healthz" })?;
    print("ok\n")
}
