//! `modgate demo`: the real gateway in front of a simulated plant, with clients of its own.

mod clients;
mod summary;

use std::io::IsTerminal;
use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use ipnet::IpNet;
use tokio::time::{sleep, timeout};

use self::clients::Clients;
use super::output::print;
use super::{Failure, block_on};
use crate::config::Config;
use crate::config::parse::{self, Parsed};
use crate::daemon::{Daemon, Signal, Signals};
use crate::observe::log;
use crate::protocol::{Framing, LineSettings};
use crate::sim::{Options, Plant, Pty, demo};

/// A demo that is stopped at once still gets this long for unit 1's first answer.
const FIRST_ANSWER: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
#[command(after_help = "Examples:
  modgate demo
  modgate demo --listen 0.0.0.0:5020 --http 0.0.0.0:9502    let other machines in
  modgate demo --duration 10s                               exits 0 only if unit 1 answered")]
pub struct Args {
    /// Where Modbus TCP clients connect
    #[arg(long, value_name = "ADDRESS:PORT", default_value = "127.0.0.1:5020", value_parser = parse::bind)]
    listen: SocketAddr,
    /// Where metrics and status are served, or "off" [default: 127.0.0.1:9502]
    #[arg(long, value_name = "ADDRESS:PORT", value_parser = http)]
    http: Option<String>,
    /// A network that may connect; can be repeated [default: loopback, private and link-local ones]
    #[arg(long, value_name = "NET", value_delimiter = ',', value_parser = parse::network)]
    allow: Vec<IpNet>,
    #[command(flatten)]
    lifetime: Lifetime,
}

/// How long a simulation runs.
#[derive(clap::Args)]
pub(super) struct Lifetime {
    /// End after this long, such as 10s [default: run until Ctrl-C]
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    duration: Option<Duration>,
}

impl Lifetime {
    /// Signals count from this call on, and not only once the result is awaited.
    pub fn end(&self) -> Result<impl Future<Output = ()> + use<>, Failure> {
        let (mut signals, duration) = (Signals::new().map_err(Failure::runtime)?, self.duration);
        Ok(async move {
            let stop = async { while !matches!(signals.next().await, Signal::Stop) {} };
            let _ = timeout(duration.unwrap_or(Duration::MAX), stop).await;
        })
    }
}

pub fn run(args: &Args) -> Result<(), Failure> {
    let options = Options::new(Framing::Rtu, LineSettings::DEFAULT);
    let pty = Pty::open(Plant::new(demo::slaves()), options).map_err(Failure::runtime)?;
    // Log lines would tear a summary that is redrawn in place.
    let is_on_screen = std::io::stdout().is_terminal() && std::io::stderr().is_terminal();
    let config = configuration(args, pty.path(), if is_on_screen { "error" } else { "info" });
    let config = Config::from_toml(&config).map_err(Failure::usage)?;
    let _log = log::init(&config.log);
    block_on(async {
        let end = args.lifetime.end()?;
        let daemon = Daemon::start(config).await.map_err(Failure::runtime)?;
        let result = show(&daemon, end).await;
        daemon.stop().await;
        result
    })
}

async fn show(daemon: &Daemon, end: impl Future<Output = ()>) -> Result<(), Failure> {
    let address = |name| daemon.listener_address(name).ok_or_else(|| Failure::runtime("a listener did not start"));
    tracing::info!("the demo is ready");
    let clients = Clients::start(address("scada")?);
    print(&summary::welcome(address("plant")?, daemon.http_address()))?;
    let screen = summary::Screen::new(daemon.observer().clone());
    tokio::select! {
        () = end => {}
        () = screen.follow(&clients) => {}
    }
    let first_answer = async {
        while clients.unit_counts(demo::HEALTHY).answered == 0 {
            sleep(Duration::from_millis(10)).await;
        }
    };
    let verdict = timeout(FIRST_ANSWER, first_answer).await;
    screen.finish(&clients).await;
    clients.stop().await;
    verdict.map_err(|_| Failure::runtime("unit 1 never answered through the gateway; the log tells why"))
}

/// The faulty slaves get short timeouts, so that a user whose request waits behind them is answered within half a second.
/// The demo's own clients have a listener of their own, which `--listen` and `--allow` cannot take from them.
fn configuration(args: &Args, device: &Path, level: &str) -> String {
    let http = args.http.as_ref().map_or(String::new(), |bind| format!("bind = {bind:?}"));
    let networks: Vec<String> = args.allow.iter().map(ToString::to_string).collect();
    let allow = if networks.is_empty() { String::new() } else { format!("allow = {networks:?}") };
    let slaves = demo::slaves().into_iter().map(|(address, slave)| {
        let keys = match address {
            demo::SLOW | demo::DEAD => "timeout = '100ms'\nretries = 0",
            demo::DAMAGING => "timeout = '100ms'",
            demo::TANK => "cache = '1s'\nmerge_reads = true",
            _ => "",
        };
        format!("[bus.line1.slave.{address}]\nname = {:?}\n{keys}\n", slave.name)
    });
    format!(
        r#"
        [log]
        level = "{level}"

        [http]
        {http}

        [listener.plant]
        bind = "{listen}"
        priority = 1
        {allow}

        [listener.scada]
        bind = "127.0.0.1:0"
        allow = ["127.0.0.1"]
        broadcast = "reply"

        [bus.line1]
        device = {device:?}
        turnaround = "30ms"
        echo = false
        {slaves}
        "#,
        listen = args.listen,
        slaves = slaves.collect::<String>(),
    )
}

fn http(text: &str) -> Parsed<String> {
    parse::word_or("off", "off".to_owned(), |text| parse::bind(text).map(|bind| bind.to_string()))(text)
}

fn duration(text: &str) -> Parsed<Duration> {
    parse::duration(parse::MILLISECOND..=24 * 7 * parse::HOUR)(text)
}
