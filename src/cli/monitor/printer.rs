//! Filters the items of a feed, prints them, and adds them to the capture.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Mutex;

use super::capture::Capture;
use super::{Args, line_text};
use crate::cli::Failure;
use crate::cli::layout::Layout;
use crate::observe::text::Count;
use crate::observe::traffic::Item;

/// At the end, the wait for the packet that is being written to the capture.
const LAST_PACKET: Duration = Duration::from_secs(2);

/// It blocks while a pager or a terminal holds up the output, so it belongs on a thread of its own.
pub struct Printer {
    args: Arc<Args>,
    capture: Option<Capture<File>>,
    lock: CaptureLock,
}

/// Held while a packet is written.
#[derive(Clone, Default)]
pub struct CaptureLock(Arc<Mutex<()>>);

impl CaptureLock {
    /// The lock is never given back, so that no further packet is begun before the process ends.
    pub async fn seal(&self) {
        std::mem::forget(tokio::time::timeout(LAST_PACKET, self.0.lock()).await);
    }
}

impl Printer {
    pub fn new(args: Arc<Args>, lock: CaptureLock) -> Result<Self, Failure> {
        let create = |path| File::create(path).and_then(Capture::new).map_err(|error| cannot_write(path, &error));
        Ok(Self { capture: args.pcap.as_deref().map(create).transpose()?, args, lock })
    }

    /// `json` is what `--json` prints for this item. Returns false once nobody reads the output.
    pub fn print(&mut self, item: &Item, json: String) -> Result<bool, Failure> {
        if matches!(item, Item::Line(line) if !self.args.filter.passes(line)) {
            return Ok(true);
        }
        if let Some((capture, path)) = self.capture.as_mut().zip(self.args.pcap.as_deref()) {
            let _writing = self.lock.0.blocking_lock();
            capture.add(item).map_err(|error| cannot_write(path, &error))?;
        }
        let text = match item {
            _ if self.args.json => json,
            Item::Lost { lost } => format!("-- lost {}: this monitor did not keep up --", Count(*lost, "line")),
            // The terminal may have been resized.
            Item::Line(line) => line_text::whole(line, Layout::of(io::stdout())).join("\n"),
        };
        match writeln!(io::stdout(), "{text}") {
            Ok(()) => Ok(true),
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
            Err(error) => Err(Failure::Runtime(format!("cannot write the traffic: {error}"))),
        }
    }
}

fn cannot_write(path: &Path, error: &io::Error) -> Failure {
    Failure::Runtime(format!("cannot write {}: {error}", path.display()))
}
