//! Findings about replies that are there, but bent by a quirk or in another framing.

use super::Finding;
use super::evidence::{ATTEMPTS_TO_JUDGE, Evidence, SlaveEvidence};
use super::line::set_framing;
use crate::engine::{Quirk, Quirks};
use crate::observe::state::NearMiss;
use crate::protocol::{Address, Framing};

/// What explains most of this slave's failures, the latest among them.
fn near_miss(slave: &SlaveEvidence) -> Option<NearMiss> {
    let (near_miss, failed_since) = slave.state.near_miss?;
    let (explained, failed) = (slave.counts.near_misses, slave.counts.timeouts().hits + slave.counts.damaged);
    let is_usual = 2 * explained >= failed || (failed_since == 0 && explained >= ATTEMPTS_TO_JUDGE);
    (explained >= 2 && is_usual && failed_since < ATTEMPTS_TO_JUDGE).then_some(near_miss)
}

/// The slave whose bent replies make a network link count as down.
pub fn takes_link_down(bus: &Evidence) -> Option<Address> {
    let address = bus.state.link_record.down_after(bus.now).filter(|_| bus.is_network() && bus.line.no_path > 0)?;
    let slave = bus.slaves.iter().find(|slave| slave.address == address)?;
    (matches!(near_miss(slave), Some(NearMiss::Quirks { .. })) || slave.counts.mismatches >= 2).then_some(address)
}

/// A further sentence of evidence, for that slave.
pub fn harm_to_link(bus: &Evidence, slave: &SlaveEvidence) -> &'static str {
    if takes_link_down(bus) == Some(slave.address) {
        " The link goes down after them, and requests to any slave then get exception 0A."
    } else {
        ""
    }
}

pub fn wrong_framing(bus: &Evidence) -> Option<Finding> {
    let others = bus.slaves.iter().filter_map(|slave| match slave.state.near_miss? {
        (NearMiss::Framing(framing), 0) => Some((framing, slave.counts.near_misses)),
        _ => None,
    });
    let (framing, count) = others.reduce(|(framing, sum), (_, count)| (framing, sum + count))?;
    let one_answers = bus.slaves.iter().any(|slave| slave.counts.answered > 0 && slave.state.streak.failed == 0);
    (count >= 2 && !one_answers).then(|| {
        let name = match framing {
            Framing::Mbap => "Modbus TCP",
            Framing::Rtu => "RTU",
            Framing::Ascii => "ASCII",
        };
        let own = bus.state.settings.framing.keyword();
        let evidence =
            format!("The bus has the framing \"{own}\", and what {count} attempts brought back shows {name}.");
        let advice = format!("To match it, {}.", set_framing(bus, framing));
        bus.finding("wrong_framing", format_args!("the far end speaks {name}"), evidence, advice)
    })
}

pub fn needs_quirk(bus: &Evidence, slave: &SlaveEvidence) -> Option<Finding> {
    let set = bus.state.settings.slave(slave.address).quirks;
    // The request that is under way when a reload sets the quirk ends without it.
    let left_over = if set.wrong_length { 1 + u64::from(bus.state.settings.slave(slave.address).retries) } else { 0 };
    let (quirks, from, count) = match near_miss(slave) {
        // The replies to another master come from other addresses too.
        Some(NearMiss::Quirks { from, .. }) if from != slave.address && bus.line.foreign_requests > 0 => return None,
        Some(NearMiss::Quirks { quirks, from }) => (quirks, from, slave.counts.near_misses),
        _ if slave.counts.wrong_lengths >= 2 + left_over => return Some(cuts_replies_short(bus, slave)),
        _ => return None,
    };
    let changed = Vec::from_iter(Quirk::ALL.into_iter().filter(|quirk| quirks.has(*quirk) != set.has(*quirk)));
    let signs = Vec::from_iter(changed.iter().map(|quirk| sign(*quirk, quirks.has(*quirk), from)));
    let evidence =
        format!("{count} replies were right, except that they {}.{}", signs.join(" and "), harm_to_link(bus, slave));
    let mut advice = if quirks != Quirks::default() {
        format!("Set quirks = {} in {}.", list(quirks), bus.section_of(slave))
    } else if set == bus.state.settings.defaults.quirks {
        format!("Remove quirks from {}, and set it only for the slaves that need it.", bus.section())
    } else {
        format!("Remove quirks from {}.", bus.section_of(slave))
    };
    if bus.state.settings.max_in_flight > 1 && (quirks.any_address || quirks.any_transaction_id) {
        advice += &format!(" That needs max_in_flight = 1 in {}.", bus.section());
    }
    if changed.contains(&Quirk::AnyAddress) {
        advice += &format!(" First make sure that the device with address {from} is the one that you mean.");
    }
    let (kind, does) = match changed[..] {
        [Quirk::WrongLength] => ("wrong_length", "states a wrong length in its replies".into()),
        [quirk] if !quirks.has(quirk) => ("needs_quirk", format!("does not have the quirk {}", quirk.keyword())),
        _ => {
            let names = Vec::from_iter(changed.iter().filter(|quirk| quirks.has(**quirk)).map(|quirk| quirk.keyword()));
            ("needs_quirk", format!("needs the quirk {}", names.join(" and ")))
        }
    };
    Some(bus.finding_of(slave, kind, &does, evidence, advice))
}

/// The header disagrees with the reply, and the reply would not do with another header either.
fn cuts_replies_short(bus: &Evidence, slave: &SlaveEvidence) -> Finding {
    let count = slave.counts.wrong_lengths;
    let evidence = format!("In {count} replies, the length in the header disagreed with the reply's own.");
    let quirks = Quirks { wrong_length: true, ..bus.state.settings.slave(slave.address).quirks };
    let advice = format!(
        "The device may cut its replies short: ask it for fewer registers at a time. If only the header is at fault, \
         set quirks = {} in {}.",
        list(quirks),
        bus.section_of(slave)
    );
    bus.finding_of(slave, "wrong_length", "states a wrong length in its replies", evidence, advice)
}

fn sign(quirk: Quirk, has_it: bool, from: Address) -> String {
    match quirk {
        Quirk::AnyTransactionId => "had another transaction id than their requests".into(),
        Quirk::AnyAddress => format!("came from address {from}"),
        Quirk::WrongLength => "had a wrong length in the header".into(),
        Quirk::SwappedCrc if has_it => "had the two bytes of the CRC swapped".into(),
        Quirk::SwappedCrc => "had the CRC in the standard's order".into(),
        Quirk::AsciiBracket => "began with > in place of a colon".into(),
    }
}

/// As a configuration has it.
fn list(quirks: Quirks) -> String {
    let words = Quirk::ALL.into_iter().filter(|quirk| quirks.has(*quirk)).map(Quirk::keyword);
    format!("{:?}", Vec::from_iter(words))
}
