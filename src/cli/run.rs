//! `modgate run`: the gateway, until a signal stops it.

use sd_notify::NotifyState;
use tracing::{error, info, warn};

use super::loader::Loader;
use super::{Failure, block_on, reload};
use crate::config::{Config, Sources};
use crate::daemon::{Daemon, Signal, Signals, StartError};
use crate::observe::log;

pub const EXAMPLES: &str = "Examples:
  modgate run --device /dev/ttyUSB0 --baud 9600 --format 8N1 --listen 0.0.0.0:5020
  modgate run --connect 10.0.0.5:502 --listen 0.0.0.0:5020
  modgate run --config plant.toml
  MODGATE_BUS__LINE1__BAUD=9600 modgate run

SIGHUP reloads the configuration. SIGTERM and Ctrl-C let the transaction on the wire finish.";

pub fn run(sources: &Sources) -> Result<(), Failure> {
    block_on(async {
        let mut signals = Signals::new().map_err(Failure::runtime)?;
        let loader = Loader::start(sources.clone()).map_err(Failure::runtime)?;
        let mut wants_reload = false;
        let Some(config) = unless_stopped(loader.load(), &mut signals, &mut wants_reload).await else { return Ok(()) };
        let config = config.map_err(Failure::Usage)?;
        let _log = log::init(&config.log);
        log_warnings(&config);
        let mut daemon = Daemon::start(config).await.map_err(|error| match error {
            StartError::Config(message) => Failure::Usage(message),
            other => Failure::runtime(other),
        })?;
        daemon.watch_ports();
        info!("modgate {} is ready", env!("CARGO_PKG_VERSION"));
        notify(&[NotifyState::Ready]);
        while std::mem::take(&mut wants_reload) || signals.next().await == Signal::Reload {
            let Some(loaded) = unless_stopped(loader.load_again(), &mut signals, &mut wants_reload).await else {
                break;
            };
            reload(&mut daemon, loaded).await;
        }
        info!("stopping");
        notify(&[NotifyState::Stopping]);
        daemon.stop().await;
        Ok(())
    })
}

/// `None` if a signal to stop comes first. One to reload sets `wants_reload`, since the file may have changed again.
async fn unless_stopped<T>(work: impl Future<Output = T>, signals: &mut Signals, wants_reload: &mut bool) -> Option<T> {
    let mut work = std::pin::pin!(work);
    loop {
        tokio::select! {
            done = &mut work => return Some(done),
            signal = signals.next() => match signal {
                Signal::Stop => return None,
                Signal::Reload => *wants_reload = true,
            },
        }
    }
}

async fn reload(daemon: &mut Daemon, loaded: Result<Config, String>) {
    let result = match loaded {
        Ok(config) => {
            log_warnings(&config);
            daemon.reload(config).await.map_err(|error| error.to_string())
        }
        Err(mistakes) => Err(mistakes),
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

fn log_warnings(config: &Config) {
    for warning in &config.warnings {
        warn!("{warning}");
    }
}

/// Does nothing unless systemd has asked for it.
fn notify(state: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(state) {
        error!("cannot notify systemd: {error}");
    }
}
