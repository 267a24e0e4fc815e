//! `modgate run`: the gateway, until a signal stops it.

use sd_notify::NotifyState;
use tracing::{error, info};

use super::{Failure, block_on, reload};
use crate::config::Sources;
use crate::daemon::{Daemon, Signal, Signals, StartError};
use crate::observe::log;

pub const EXAMPLES: &str = "Examples:
  modgate run --device /dev/ttyUSB0 --baud 9600 --format 8N1 --listen 0.0.0.0:5020
  modgate run --config plant.toml
  MODGATE_BUS__LINE1__BAUD=9600 modgate run

SIGHUP reloads the configuration. SIGTERM and Ctrl-C let the transaction on the wire finish.";

pub fn run(sources: &Sources) -> Result<(), Failure> {
    let config = sources.load().map_err(Failure::usage)?;
    let _log = log::init(&config.log);
    block_on(async {
        let mut signals = Signals::new().map_err(Failure::runtime)?;
        let mut daemon = Daemon::start(config).await.map_err(|error| match error {
            StartError::Config(message) => Failure::Usage(message),
            other => Failure::runtime(other),
        })?;
        info!("modgate {} is ready", env!("CARGO_PKG_VERSION"));
        notify(&[NotifyState::Ready]);
        while signals.next().await == Signal::Reload {
            reload(&mut daemon, sources).await;
        }
        info!("stopping");
        notify(&[NotifyState::Stopping]);
        daemon.stop().await;
        Ok(())
    })
}

async fn reload(daemon: &mut Daemon, sources: &Sources) {
    let sources = sources.clone();
    let result = match tokio::task::spawn_blocking(move || sources.load()).await {
        Ok(Ok(config)) => daemon.reload(config).await.map_err(|error| error.to_string()),
        Ok(Err(error)) => Err(error.to_string()),
        Err(error) => Err(error.to_string()),
    };
    daemon.observer().reloaded(result.is_ok());
    match &result {
        Ok(()) => info!("reloaded the configuration"),
        Err(mistakes) => {
            for line in mistakes.lines().filter(|line| !line.is_empty()) {
                error!("{line}");
            }
            error!("the reload failed, and the old configuration stays in force");
        }
    }
    notify(&[NotifyState::Status(if result.is_ok() { "" } else { "the last reload failed; see the log" })]);
    reload::write_result(&result);
}

/// Does nothing unless systemd has asked for it.
fn notify(state: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(state) {
        error!("cannot notify systemd: {error}");
    }
}
