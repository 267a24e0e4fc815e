//! Finds a line's settings by listening at one after another. The port stays open, since opening it can pulse RTS.

use std::io;
use std::time::{Duration, Instant};

use tokio::time::timeout_at;

use super::sample::Sample;
use super::{FIRST_ADVICE, SILENT_LINE, tell};
use crate::engine::READ_SIZE;
use crate::link::Link;
use crate::observe::text::Count;
use crate::protocol::{CharFormat, Framing, LineSettings, Parity};

/// The likeliest first.
const RATES: [u32; 9] = [9600, 19200, 38400, 115_200, 57600, 4800, 2400, 1200, 76800];
/// A receiver that ignores the parity needs only the right length of a character: 11 bits, or 10.
const FORMATS: [CharFormat; 2] = [CharFormat::RTU, CharFormat::PLAIN];
/// The wait for bytes at one setting. It is short until some have come, in case a wrong setting gives silence.
const SHORT_PATIENCE: Duration = Duration::from_millis(1500);
const LONG_PATIENCE: Duration = Duration::from_secs(60);

pub struct Search {
    framing: Option<Framing>,
    format: Option<CharFormat>,
    /// The bytes heard at settings that were given up.
    garbage: u64,
    /// Why the port did not take some setting.
    refusal: Option<String>,
}

pub struct Found {
    pub framing: Framing,
    pub line: LineSettings,
    pub sample: Sample,
    /// Whether the format was given or told, and is not just one that works for listening.
    is_format_known: bool,
}

impl Search {
    /// With what the user has given.
    pub fn new(framing: Option<Framing>, format: Option<CharFormat>) -> Self {
        Self { framing, format, garbage: 0, refusal: None }
    }

    /// Goes on until it finds them, and leaves the port at them.
    pub async fn run(&mut self, link: &mut Link) -> io::Result<Found> {
        let formats = self.format.map_or(FORMATS.to_vec(), |format| vec![format]);
        let at_rate = |baud| formats.iter().map(move |&format| LineSettings { baud, format });
        let mut trials: Vec<_> = RATES.into_iter().flat_map(at_rate).collect();
        let (began, mut has_told_of_silence, mut has_told_of_garbage) = (Instant::now(), false, false);
        'rounds: while !trials.is_empty() {
            for line in trials.clone() {
                let was_silent = self.garbage == 0;
                match self.listen(link, line).await? {
                    Some(sample) => match sample.framing() {
                        Some(framing) => return self.complete(link, framing, line, sample).await,
                        None => self.garbage += sample.size() as u64,
                    },
                    None => trials.retain(|other| *other != line),
                }
                // The likelier settings have had only silence to judge by.
                if was_silent && self.garbage > 0 && trials.first() != Some(&line) {
                    continue 'rounds;
                }
                if self.garbage == 0 && began.elapsed() >= FIRST_ADVICE && !has_told_of_silence {
                    has_told_of_silence = true;
                    tell(&format!("{} Still listening.", self.advice()));
                }
            }
            if self.garbage > 0 && !has_told_of_garbage {
                has_told_of_garbage = true;
                tell(&format!("{} Still listening.", self.advice()));
            }
        }
        Err(io::Error::other(self.refusal.clone().unwrap_or_default()))
    }

    /// Why nothing has been found so far, and what to check.
    pub fn advice(&self) -> String {
        let refusal =
            self.refusal.as_ref().map(|why| format!(" Some settings were left out: {why}.")).unwrap_or_default();
        match self.garbage {
            0 => format!("{SILENT_LINE}{refusal}"),
            bytes => format!(
                "{} came, but no Modbus frames at the rates tried. Check whether A and B are swapped, and give \
                 --baud for an unusual rate.{refusal}",
                Count(bytes, "byte")
            ),
        }
    }

    /// Listens until the bytes are Modbus, or it is time to move on. `None` if the port does not take `line`.
    async fn listen(&mut self, link: &mut Link, line: LineSettings) -> io::Result<Option<Sample>> {
        match link.set_line(line).await {
            Err(error) if error.kind() == io::ErrorKind::Unsupported => {
                self.refusal.get_or_insert_with(|| error.to_string());
                return Ok(None);
            }
            other => other?,
        }
        let mut buffer = [0; READ_SIZE];
        // These were received at the setting before.
        link.try_receive(&mut buffer)?;
        link.uart_errors();
        let mut sample = Sample::new(Instant::now(), line, self.framing);
        while sample.framing().is_none() {
            let end =
                sample.ends_at(if self.garbage > 0 || sample.size() > 0 { LONG_PATIENCE } else { SHORT_PATIENCE });
            if end <= Instant::now() {
                break;
            }
            if let Ok(count) = timeout_at(end.into(), link.receive(&mut buffer)).await {
                sample.push(Instant::now(), &buffer[..count?]);
            }
        }
        Ok(Some(sample))
    }

    /// Tells the format, as far as this port can.
    async fn complete(
        &mut self,
        link: &mut Link,
        framing: Framing,
        heard_at: LineSettings,
        mut sample: Sample,
    ) -> io::Result<Found> {
        let mut format = self.format.or_else(|| sample.seven_bit_format().filter(|_| framing == Framing::Ascii));
        if format.is_none() && link.uart_errors().is_some() {
            tell(&format!("Frames come at {} baud. Listening for the parity.", heard_at.baud));
            let even = self.has_parity_errors(link, heard_at.baud, Parity::Even).await?;
            let odd = self.has_parity_errors(link, heard_at.baud, Parity::Odd).await?;
            format = even.zip(odd).and_then(|(even, odd)| format_from_errors(even, odd));
            // Traffic has passed meanwhile, so what came before it cannot be followed on from.
            sample = Sample::new(Instant::now(), heard_at, None);
        }
        let line = LineSettings { format: format.unwrap_or(heard_at.format), ..heard_at };
        link.set_line(line).await?;
        Ok(Found { framing, line, sample, is_format_known: format.is_some() })
    }

    /// Whether the driver counts a good part of the characters as bad, and not just a glitch. `None` if none came.
    async fn has_parity_errors(&mut self, link: &mut Link, baud: u32, parity: Parity) -> io::Result<Option<bool>> {
        let sample = self.listen(link, LineSettings { baud, format: CharFormat { parity, ..CharFormat::RTU } }).await?;
        let size = sample.map(|sample| sample.size() as u64).filter(|size| *size > 0);
        Ok(size.zip(link.uart_errors()).map(|(size, errors)| errors.parity * 8 > size))
    }
}

/// From whether there were parity errors at 8E1 and at 8O1. Some drivers count none, whatever comes.
fn format_from_errors(at_even: bool, at_odd: bool) -> Option<CharFormat> {
    match (at_even, at_odd) {
        (false, true) => Some(CharFormat::RTU),
        (true, false) => Some(CharFormat { parity: Parity::Odd, ..CharFormat::RTU }),
        (true, true) => Some(CharFormat::PLAIN),
        (false, false) => None,
    }
}

impl Found {
    pub fn text(&self) -> String {
        let (LineSettings { baud, format }, framing) = (self.line, self.framing.keyword());
        let remark = match self.is_format_known {
            true => format!("The format is {format}; one stop bit or two makes no difference to a listener."),
            false => format!(
                "This port cannot tell the parity or the stop bits. {format} works for listening; before you send, \
                 look the format up in the master."
            ),
        };
        format!(
            "Found {baud} baud, framing {framing}. {remark}\n  \
             as flags:        --baud {baud} --format {format} --framing {framing}\n  \
             as a bus's keys: baud = {baud}, format = \"{format}\", framing = \"{framing}\", listen_only = true"
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_parity_is_named_only_if_the_other_one_gave_errors() {
        let format = |even, odd| format_from_errors(even, odd).map(|format| format.to_string());
        assert_eq!(format(false, true).as_deref(), Some("8E1"));
        assert_eq!(format(true, false).as_deref(), Some("8O1"));
        assert_eq!(format(true, true).as_deref(), Some("8N1"));
        assert_eq!(format(false, false), None);
    }
}
