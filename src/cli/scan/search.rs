//! Searches a line's settings. A sweep of every address at every setting takes over half an hour, so the likely
//! addresses at many settings come before the unlikely ones at any.

use std::io;
use std::time::{Duration, Instant};

use super::refusals::Refusals;
use super::survey::{LATE_REPLY_WAIT, Survey};
use crate::cli::tools::ConnectionFlags;
use crate::engine::{BusSettings, Ranges};
use crate::protocol::{CharFormat, Framing, LineSettings, Parity};

// The weights are estimates of how common each choice is. They decide only the order.
const RATES: [(u32, u32); 9] =
    [(19200, 30), (9600, 40), (38400, 10), (115_200, 8), (57600, 4), (4800, 4), (2400, 2), (1200, 1), (76800, 1)];
const FORMATS: [(Framing, CharFormat, u32); 9] = [
    (Framing::Rtu, format(8, Parity::Even, 1), 35),
    (Framing::Rtu, format(8, Parity::None, 1), 45),
    (Framing::Rtu, format(8, Parity::None, 2), 6),
    (Framing::Rtu, format(8, Parity::Odd, 1), 4),
    (Framing::Ascii, format(7, Parity::Even, 1), 5),
    (Framing::Ascii, format(8, Parity::None, 1), 2),
    (Framing::Ascii, format(7, Parity::None, 2), 1),
    (Framing::Ascii, format(7, Parity::Odd, 1), 1),
    (Framing::Ascii, format(8, Parity::Even, 1), 1),
];
/// How many of the likeliest addresses each round asks, and its weight for each address asked.
const ROUNDS: [(usize, u32); 4] = [(1, 1000), (12, 50), (34, 8), (255, 1)];
/// The wait for late replies in all but the last round. A slower slave is heard in the next, which asks it earlier.
const SHORT_LATE_REPLY_WAIT: Duration = Duration::from_millis(120);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Trial {
    framing: Framing,
    line: LineSettings,
    addresses: usize,
}

/// The first settings at which a slave answers. The survey is left at them.
pub async fn search(
    survey: &mut Survey,
    refusals: &mut Refusals,
    connection: &ConnectionFlags,
    units: &Ranges,
) -> io::Result<Option<BusSettings>> {
    let addresses = likeliest_first(units);
    let tries = plan(connection.framing, connection.format, addresses.len());
    survey.progress.set_length(tries.iter().map(|next| next.addresses as u64).sum());
    let mut recent: Vec<(BusSettings, Instant)> = Vec::new();
    for next in tries {
        let settings = connection.settings_for(next.framing, next.line);
        let late_reply_wait = if next.addresses == addresses.len() { LATE_REPLY_WAIT } else { SHORT_LATE_REPLY_WAIT };
        recent.retain(|(earlier, ended)| *earlier != settings && ended.elapsed() < LATE_REPLY_WAIT);
        let tried = survey.try_settings(settings.clone(), &addresses[..next.addresses], late_reply_wait).await;
        let Some(candidates) = refusals.note(next.line, tried)? else { continue };
        recent.push((settings, Instant::now()));
        // What was heard may be a slow slave's reply to a request at earlier settings, so each candidate is asked again.
        for address in candidates.into_iter().filter(|address| units.contains(*address)) {
            for (settings, _) in recent.iter().rev() {
                if survey.confirm(settings.clone(), address).await? {
                    survey.progress.finish_and_clear();
                    survey.progress.reset();
                    return Ok(Some(settings.clone()));
                }
            }
        }
    }
    Ok(None)
}

/// Devices leave the factory at 1, a few at 247 or 100, and installers count upwards.
fn likeliest_first(units: &Ranges) -> Vec<u8> {
    let mut addresses: Vec<u8> = units.bytes().collect();
    addresses.sort_by_key(|address| if matches!(address, 100 | 247) { 10 } else { *address });
    addresses
}

fn plan(framing: Option<Framing>, format: Option<CharFormat>, addresses: usize) -> Vec<Trial> {
    let mut formats = match format {
        Some(format) => vec![(Framing::Rtu, format, 9), (Framing::Ascii, format, 1)],
        None => FORMATS.to_vec(),
    };
    formats.retain(|(kind, format, _)| {
        framing.is_none_or(|given| given == *kind) && (format.data_bits == 8 || *kind == Framing::Ascii)
    });
    let mut rounds = ROUNDS.map(|(size, weight)| (size.min(addresses), weight)).to_vec();
    rounds.dedup_by_key(|(size, _)| *size);
    let mut tries = Vec::new();
    for (baud, rate_weight) in RATES {
        for &(framing, format, format_weight) in &formats {
            let line = LineSettings { baud, format };
            // The standard's default is likelier than its rate and format would suggest apart.
            let weight = rate_weight * format_weight * if line == LineSettings::DEFAULT { 2 } else { 1 };
            tries.extend(rounds.iter().map(|&(addresses, share)| (weight * share, Trial { framing, line, addresses })));
        }
    }
    tries.sort_by_key(|(weight, _)| std::cmp::Reverse(*weight));
    tries.into_iter().map(|(_, next)| next).collect()
}

const fn format(data_bits: u8, parity: Parity, stop_bits: u8) -> CharFormat {
    CharFormat { data_bits, parity, stop_bits }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_standards_default_comes_first_and_every_setting_gets_every_address_in_the_end() {
        let tries = plan(None, None, 247);
        assert_eq!(tries[0], Trial { framing: Framing::Rtu, line: LineSettings::DEFAULT, addresses: 1 });
        assert_eq!(tries[1].line.to_string(), "9600 8N1");
        assert_eq!(tries.iter().filter(|next| next.addresses == 247).count(), RATES.len() * FORMATS.len());
    }

    #[test]
    fn what_the_user_knows_narrows_the_search() {
        let seven_bits = plan(None, Some(CharFormat::ASCII), 1);
        assert_eq!(seven_bits.len(), RATES.len());
        assert!(seven_bits.iter().all(|next| next.framing == Framing::Ascii && next.line.format == CharFormat::ASCII));
        assert!(
            plan(Some(Framing::Rtu), None, 5).iter().all(|next| next.framing == Framing::Rtu && next.addresses <= 5)
        );
    }

    #[test]
    fn factory_addresses_are_among_the_first_twelve() {
        let addresses = likeliest_first(&(1..=247u8).collect());
        assert_eq!(addresses[..13], [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 100, 247, 11]);
    }
}
