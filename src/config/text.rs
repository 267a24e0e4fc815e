//! Text files as editors save them, and text that is safe to show.

use std::borrow::Cow;
use std::fmt::{self, Display, Write};
use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::path::Path;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{Mode, OFlags};
use rustix::io::retry_on_intr;
use serde::Serialize;

const LARGEST_MIB: usize = 4;

/// Reads UTF-8 or UTF-16, with or without a byte-order mark and with any line ending. A pipe or a device has
/// `time_limit` to come to its end.
///
/// Bytes of a legacy code page become U+FFFD, which does no harm in a comment.
pub(super) fn read(path: &Path, time_limit: Option<Duration>) -> io::Result<String> {
    let deadline = time_limit.map(|limit| Instant::now() + limit);
    // Opening would otherwise wait for a FIFO's writer, or for a serial port's carrier.
    let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
    let mut file = File::from(rustix::fs::open(path, flags, Mode::empty())?).take((LARGEST_MIB << 20) as u64 + 1);
    let mut bytes = Vec::new();
    loop {
        await_readable(file.get_ref(), deadline)?;
        match file.read_to_end(&mut bytes) {
            Ok(_) => break,
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(error) => return Err(error),
        }
    }
    if bytes.len() > LARGEST_MIB << 20 {
        return Err(io::Error::other(format!("it is larger than {LARGEST_MIB} MiB, which no configuration is")));
    }
    Ok(decode(&bytes))
}

/// A plain file is always readable. A FIFO is not until it has had a writer.
fn await_readable(file: &File, deadline: Option<Instant>) -> io::Result<()> {
    let ready = retry_on_intr(|| {
        let left = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
        let left = left.and_then(|left| Timespec::try_from(left).ok());
        poll(&mut [PollFd::new(file, PollFlags::IN)], left.as_ref())
    })?;
    if ready == 0 { Err(ErrorKind::TimedOut.into()) } else { Ok(()) }
}

/// Text of more than `longest` characters loses its middle.
pub fn shortened(text: &str, longest: usize) -> Cow<'_, str> {
    if text.len() <= longest || text.chars().nth(longest).is_none() {
        return text.into();
    }
    let starts = || text.char_indices().map(|(at, _)| at);
    let head = starts().nth(longest / 2).unwrap_or(0);
    let tail = starts().nth_back((longest / 2).saturating_sub(1)).unwrap_or(text.len());
    format!("{}...{}", &text[..head], &text[tail..]).into()
}

pub fn decode(bytes: &[u8]) -> String {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&bytes.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>())
    };
    // Without a mark, the first character tells: it is ASCII in any configuration.
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    // Files that were joined have a mark in the middle, and DOS ends a file with Ctrl-Z.
    text.trim_end_matches('\x1a').replace('\u{feff}', "").replace("\r\n", "\n").replace('\r', "\n")
}

/// Unicode's line separators and direction marks rearrange a line as control characters do.
pub fn steers_display(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// One line of JSON, in which all that [`steers_display`] is escaped. A parser gets the same text from it.
pub fn json(value: &(impl Serialize + ?Sized)) -> serde_json::Result<String> {
    serde_json::to_string(value).map(escaped)
}

/// A string as JSON and TOML both write it.
pub fn quoted(text: impl Display) -> String {
    escaped(serde_json::Value::from(text.to_string()).to_string())
}

/// In compact JSON, such characters can stand only within strings.
fn escaped(json: String) -> String {
    if !json.contains(steers_display) {
        return json;
    }
    json.chars().map(|c| if steers_display(c) { format!("\\u{:04x}", u32::from(c)) } else { c.into() }).collect()
}

/// Shows control characters as escapes, so that text from a user or a device cannot steer a terminal or forge a line.
pub struct Printable<T>(pub T);

impl<T: Display> Display for Printable<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(Escaper(f), "{}", self.0)
    }
}

struct Escaper<W>(W);

impl<W: Write> Write for Escaper<W> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        text.chars().try_for_each(|c| {
            if steers_display(c) { write!(self.0, "{}", c.escape_default()) } else { self.0.write_char(c) }
        })
    }
}
