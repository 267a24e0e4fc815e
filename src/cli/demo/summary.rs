//! What the demo prints: where to connect, what to try, and how its own clients fare.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};

use super::clients::{Clients, SWEEP};
use crate::cli::output::print;
use crate::observe::Observer;
use crate::observe::text::Count;
use crate::sim::{Faults, demo};

pub fn welcome(listener: SocketAddr, http: Option<SocketAddr>) -> String {
    let gateway = reachable(listener);
    let mut text = format!(
        "The gateway runs, in front of five simulated slaves on a line at 19200 baud. Ctrl-C ends it.\n\n  \
         Modbus TCP  {listener}\n"
    );
    if let Some(http) = http.map(reachable) {
        text += &format!("  Status      http://{http}/\n  Metrics     http://{http}/metrics\n");
    }
    text + &format!(
        "\nUnit 1 has holding registers 0 to {}, and keeps what you write. Try:\n\n  \
         modgate read --connect {gateway} --unit 1 --holding 0 --count 5\n  \
         mbpoll -1 -0 -a 1 -r 0 -c 5 -p {} {}\n\n\
         Every fault that you will see is on purpose. Unit {} is sometimes late, unit {} adds noise and bad CRCs, and\n\
         unit {} is dead. The demo's own clients use a second listener, scada: one asks unit {} for a register that it\n\
         lacks and gets exception 02, one broadcasts, and one is refused by `allow`.\n\n",
        demo::SIZE - 1,
        gateway.port(),
        gateway.ip(),
        demo::SLOW,
        demo::DAMAGING,
        demo::DEAD,
        demo::TANK,
    )
}

/// On a terminal the summary is redrawn in place. Elsewhere it is printed now and then.
pub struct Screen {
    bar: ProgressBar,
    slaves: Vec<SlaveRow>,
    observer: Observer,
}

struct SlaveRow {
    unit: u8,
    name: String,
    condition: &'static str,
}

impl Screen {
    pub fn new(observer: Observer) -> Self {
        let style = ProgressStyle::with_template("{msg}").unwrap_or_else(|_| ProgressStyle::default_spinner());
        let slaves = demo::slaves().into_iter().map(|(unit, slave)| SlaveRow {
            unit,
            condition: condition(&slave.faults),
            name: slave.name,
        });
        let bar = ProgressBar::with_draw_target(None, ProgressDrawTarget::stdout()).with_style(style);
        Self { bar, slaves: slaves.collect(), observer }
    }

    /// Never returns.
    pub async fn follow(&self, clients: &Clients) {
        loop {
            sleep(Duration::from_millis(if self.bar.is_hidden() { 10_000 } else { 500 })).await;
            self.show(clients, ProgressBar::set_message).await;
        }
    }

    pub async fn finish(&self, clients: &Clients) {
        let _ = timeout(Duration::from_secs(1), self.show(clients, ProgressBar::finish_with_message)).await;
    }

    /// Writes on another thread, since a reader that has stopped would otherwise stop the gateway.
    async fn show(&self, clients: &Clients, draw: fn(&ProgressBar, String)) {
        let (bar, table) = (self.bar.clone(), self.table(clients));
        let observer = self.observer.clone();
        let output = move || {
            let table = table + &merging(&observer);
            if bar.is_hidden() {
                // The demo runs on without its summary.
                let _ = print(&(table + "\n"));
            } else {
                draw(&bar, table);
            }
        };
        let _ = spawn_blocking(output).await;
    }

    fn table(&self, clients: &Clients) -> String {
        let mut table = "unit  name     nature     answered  exceptions  unanswered  last read  value\n".to_owned();
        for SlaveRow { unit, name, condition } in &self.slaves {
            let unit_counts = clients.unit_counts(*unit);
            let (took, value) = match unit_counts.last {
                Some((took, value)) => (format!("{} ms", took.as_millis()), value.to_string()),
                None => ("-".into(), "-".into()),
            };
            table += &format!(
                "{unit:>4}  {name:<7}  {condition:<9}  {:>8}  {:>10}  {:>10}  {took:>9}  {value:>5}\n",
                unit_counts.answered, unit_counts.exceptions, unit_counts.unanswered
            );
        }
        table
    }
}

fn merging(observer: &Observer) -> String {
    let mut slaves = observer.status().buses.into_iter().flat_map(|bus| bus.slaves);
    let merging = slaves.find(|slave| slave.address == demo::TANK).and_then(|tank| tank.merging);
    let effect = match merging.filter(|merging| merging.total_saved_seconds > 0.0) {
        Some(merging) => format!(
            "It now fetches them in {}, which has saved {:.1} s of wire time.",
            Count(merging.blocks.iter().filter(|block| block.reads.is_some()).count() as u64, "read"),
            merging.total_saved_seconds
        ),
        None => "It is still learning them.".into(),
    };
    format!(
        "\nA client asks unit {} for {SWEEP} values, one at a time, and the gateway has merge_reads set.\n{effect}\n",
        demo::TANK
    )
}

fn condition(faults: &Faults) -> &'static str {
    match faults {
        Faults { dead: true, .. } => "dead",
        Faults { damage_every: 1.., .. } => "bad CRCs",
        Faults { delay: Duration::ZERO, .. } => "healthy",
        _ => "slow",
    }
}

/// An address that a program on this machine can connect to.
fn reachable(bound: SocketAddr) -> SocketAddr {
    let ip = if bound.ip().is_unspecified() { IpAddr::V4(Ipv4Addr::LOCALHOST) } else { bound.ip() };
    SocketAddr::new(ip, bound.port())
}
