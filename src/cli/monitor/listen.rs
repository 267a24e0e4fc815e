//! Follows a line with no daemon. The engine's `listen_only` bus pairs the frames, and is given nothing to send.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::time::{Duration, Instant};

use tokio::signal::unix::{SignalKind, signal};
use tokio::time::timeout;

use super::flags::LineFlags;
use super::printer::{CaptureLock, Printer};
use super::sample::Sample;
use super::search::Search;
use super::summary::Summary;
use super::{Args, FIRST_ADVICE, LAST_LINES};
use crate::cli::Failure;
use crate::cli::layout::Layout;
use crate::cli::tools::{step_bus, unless_interrupted, warn_of_port};
use crate::config::Endpoint;
use crate::config::text::Printable;
use crate::engine::{Bus, Event, LinkState};
use crate::link::{Link, Timer};
use crate::observe::traffic::{Reader, Tap};
use crate::protocol::{CharFormat, LineSettings};

struct LineMonitor {
    link: Link,
    /// Until the line's settings are known.
    search: Option<Search>,
    summary: Summary,
    tap: Tap,
    /// Tells the printer's thread that the feed has grown.
    wake_printer: SyncSender<()>,
}

pub async fn run(args: Arc<Args>, endpoint: Endpoint) -> Result<(), Failure> {
    let (flags, name) = (&args.line, args.line.bus_name());
    if let Some(other) = args.filter.bus.iter().find(|other| **other != name) {
        return Err(Failure::Usage(format!("there is no bus {other:?}, only this line, {name:?}; leave out --bus")));
    }
    // From here on no signal ends the process before the port's settings are put back.
    let mut hangup = signal(SignalKind::hangup()).map_err(Failure::runtime)?;
    let line = match flags.given() {
        // Every port takes 8N1.
        (_, line) if flags.needs_search() => LineSettings { format: CharFormat::PLAIN, ..line },
        (_, line) => line,
    };
    let Some(opened) = unless_interrupted(Link::open(&endpoint, line)).await? else { return Ok(()) };
    let link = opened.map_err(Failure::runtime)?;
    warn_of_port(&link.port_facts());

    let lock = CaptureLock::default();
    let printer = Printer::new(args.clone(), lock.clone())?;
    let ((tap, reader), (wake_printer, wakes)) = (Tap::with_own_feed(&name), mpsc::sync_channel(1));
    let mut printing = tokio::task::spawn_blocking(move || print_feed(printer, reader, &wakes));
    let search = flags.needs_search().then(|| Search::new(flags.framing, flags.format));
    let mut monitor = LineMonitor { link, search, summary: Summary::default(), tap, wake_printer };
    let ended = unless_interrupted(async {
        tokio::select! {
            Err(error) = monitor.follow(flags, &endpoint) => Err(Failure::Runtime(format!("{}: {error}", Printable(&name)))),
            printed = &mut printing => printed.map_err(Failure::runtime)?,
            _ = hangup.recv() => Ok(()),
        }
    });
    let mut result = ended.await?.unwrap_or(Ok(()));

    let LineMonitor { link, search, summary, wake_printer, .. } = monitor;
    link.close().await;
    drop(wake_printer);
    if !printing.is_finished()
        && let Ok(Ok(printed)) = timeout(LAST_LINES, printing).await
    {
        result = result.and(printed);
    }
    lock.seal().await;
    match search {
        Some(search) => result.and(Err(Failure::Runtime(format!("the baud rate was not found. {}", search.advice())))),
        None => {
            super::tell(&format!("\n{}", summary.text(Layout::of(io::stderr())).trim_end()));
            result
        }
    }
}

impl LineMonitor {
    /// Returns only if the link fails.
    async fn follow(&mut self, flags: &LineFlags, endpoint: &Endpoint) -> io::Result<Infallible> {
        let (mut framing, mut line) = flags.given();
        let mut sample = None;
        if let Some(search) = &mut self.search {
            super::tell("Listening for the baud rate, and sending nothing. Ctrl-C ends.");
            let found = search.run(&mut self.link).await?;
            super::tell(&found.text());
            (framing, line, sample, self.search) = (found.framing, found.line, Some(found.sample), None);
        }
        let began = sample.as_ref().map_or_else(Instant::now, Sample::began);
        let mut bus = Bus::new(began, endpoint.complete(flags.settings(framing, line)));
        bus.handle_link(began, LinkState::Up);
        let (name, keyword) = (flags.bus_name(), framing.keyword());
        super::tell(&format!("Listening to {} at {line} {keyword}; times are UTC. Ctrl-C ends.", Printable(name)));
        // The frames that showed the settings are traffic too.
        for (at, bytes) in sample.iter().flat_map(|sample| sample.reads(framing)) {
            bus.handle_time(at);
            bus.handle_bytes(at, &bytes);
            self.record(at, std::iter::from_fn(|| bus.poll_event()));
        }
        let (mut timer, mut events) = (Timer::new()?, Vec::new());
        let mut advise_at = Some(Instant::now() + FIRST_ADVICE);
        loop {
            let until = advise_at.unwrap_or_else(|| Instant::now() + Duration::from_secs(3600));
            let stepped = step_bus(&mut bus, &mut self.link, &mut timer, Some(until), &mut events).await;
            self.record(Instant::now(), events.drain(..));
            stepped?;
            if advise_at.take_if(|at| *at <= Instant::now()).is_some()
                && let Some(advice) = self.summary.advice()
            {
                super::tell(&advice);
            }
        }
    }

    fn record(&mut self, now: Instant, events: impl Iterator<Item = Event>) {
        for event in events {
            self.summary.record(&event);
            self.tap.record(now, &event);
        }
        // If this fails, the printer has a wake-up waiting, or has ended.
        let _ = self.wake_printer.try_send(());
    }
}

/// Ends when the monitor has, and all is printed, or when nobody reads the output.
fn print_feed(mut printer: Printer, mut reader: Reader, wakes: &Receiver<()>) -> Result<(), Failure> {
    loop {
        let items = reader.read();
        if items.is_empty() && wakes.recv().is_err() {
            return Ok(());
        }
        for item in items {
            if !printer.print(&item, serde_json::to_string(&item).map_err(Failure::runtime)?)? {
                return Ok(());
            }
        }
    }
}
