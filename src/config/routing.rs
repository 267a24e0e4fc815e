//! Which unit is which slave: first for each bus, then for each listener.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::keys::closest;
use super::parse::{Parsed, joined, keyword, number, ranges};
use super::table::Table;
use super::tree::normalized;
use crate::engine::{Broadcast, BusSettings, Ranges, Routes, Target};
use crate::protocol::{Address, Framing, Unit};

/// With more buses than this, a message does not list them.
const MOST_NAMES_SHOWN: usize = 20;

/// What all buses offer, in the order of the configuration.
pub struct Buses<'a> {
    all: Vec<BusUnits<'a>>,
    /// By normalized name.
    indexes: HashMap<String, usize>,
}

/// The units that a bus offers to listeners.
pub struct BusUnits<'a> {
    name: &'a str,
    table: Table<'a>,
    settings: BusSettings,
    /// The address of each unit. `None` after a mistake, whose consequences are not worth reporting.
    addresses: Option<BTreeMap<u8, u8>>,
}

impl<'a> Buses<'a> {
    pub fn new(all: Vec<BusUnits<'a>>) -> Self {
        // In reverse, so that the first of two like names wins.
        let indexes = all.iter().enumerate().rev().map(|(index, bus)| (normalized(bus.name), index)).collect();
        Self { all, indexes }
    }

    fn index(&self, name: &str) -> Parsed<usize> {
        self.indexes.get(&normalized(name)).copied().ok_or_else(|| {
            let names: Vec<_> = self.all.iter().map(|bus| bus.name).collect();
            let fix = match closest(name, names.iter().copied()) {
                Some(meant) => format!("did you mean {meant:?}?"),
                None if names.len() > MOST_NAMES_SHOWN => format!("add [bus.{name}], or name another"),
                None => format!("add [bus.{name}], or choose from {names:?}"),
            };
            format!("there is no bus {name:?}; {fix}")
        })
    }
}

pub fn bus_units<'a>(
    name: &'a str,
    table: &Table<'a>,
    slaves: &BTreeMap<u8, Table>,
    settings: &BusSettings,
) -> BusUnits<'a> {
    // On a serial line 0 is the broadcast, and no unit or address.
    let lowest = u8::from(settings.framing != Framing::Mbap);
    let offset = table.get("unit_offset", number(-254..=254)).unwrap_or(0);
    let mut addresses = default_addresses(table, offset, lowest);
    let own = slave_addresses(slaves, offset, lowest);
    addresses.retain(|_, address| !slaves.contains_key(address));
    addresses.extend(own);
    let is_valid = table.is_valid(&["units", "unit_offset"]) && slaves.values().all(|slave| slave.is_valid(&["unit"]));
    BusUnits { name, table: table.clone(), settings: settings.clone(), addresses: is_valid.then_some(addresses) }
}

fn shifted(number: u8, by: i16, lowest: u8) -> Option<u8> {
    u8::try_from(i16::from(number) + by).ok().filter(|shifted| *shifted >= lowest)
}

fn default_addresses(table: &Table, offset: i16, lowest: u8) -> BTreeMap<u8, u8> {
    let pair = |unit, lowest| Some((unit, shifted(unit, -offset, lowest)?));
    let Some(units) = table.list("units", ranges(0..=255)).map(joined) else {
        // To many clients 255 is "the device itself", which a serial slave is not unless the user says so.
        let highest = if lowest == 0 { 255 } else { 254 };
        return (1..=highest).filter_map(|unit| pair(unit, 1)).collect();
    };
    let lost: Ranges = units.bytes().filter(|unit| pair(*unit, lowest).is_none()).collect();
    if lowest > 0 && units.contains(Unit::BROADCAST.0) {
        table.reject("units", "0 is the broadcast, which reaches every RTU and ASCII bus as it is; start at 1");
    } else if !lost.is_empty() {
        let fix = "units are the ids that clients use: address + unit_offset";
        table.reject("units", format!("with unit_offset = {offset}, units {lost} have no address; {fix}"));
    }
    units.bytes().filter_map(|unit| pair(unit, lowest)).collect()
}

fn slave_addresses(slaves: &BTreeMap<u8, Table>, offset: i16, lowest: u8) -> BTreeMap<u8, u8> {
    let mut addresses = BTreeMap::new();
    for (address, slave) in slaves {
        let unit = match slave.has("unit") {
            true => slave.get("unit", number(lowest..=255)),
            false => shifted(*address, offset, lowest).or_else(|| {
                slave.reject("unit", format!("with unit_offset = {offset} this slave has no unit; give it one"));
                None
            }),
        };
        if let Some(unit) = unit
            && let Some(other) = addresses.insert(unit, *address)
        {
            slave.reject("unit", format!("unit {unit} is that of slave {other} too; give one of them another unit"));
        }
    }
    addresses
}

/// A listener's routes, with no access rules yet.
pub fn routes(table: &Table, buses: &Buses, is_serial: bool) -> Routes {
    let named = table.list("buses", |name| buses.index(name)).map(BTreeSet::from_iter);
    let buses = &buses.all;
    let units = table.list("units", ranges(0..=255)).map(joined);
    let modes = [("silent", Broadcast::Silent), ("reply", Broadcast::Reply), ("off", Broadcast::Off)];
    let broadcast = table.get("broadcast", keyword(&modes)).unwrap_or_default();
    let mut routes = Routes { aliases: aliases(table), broadcast, ..Routes::default() };
    if is_serial {
        check_serial(table, &routes);
    }

    if !table.is_valid(&["buses", "units"]) {
        return routes;
    }
    let chosen: Vec<_> = match &named {
        Some(named) => named.iter().copied().collect(),
        None => (0..buses.len()).collect(),
    };
    if chosen.is_empty() || chosen.iter().any(|bus| buses[*bus].addresses.is_none()) {
        return routes;
    }
    let has_unit = |unit: Unit| units.as_ref().is_none_or(|units| units.contains(unit.0));
    // On a serial listener, 0 is always a broadcast, even if a Modbus TCP bus has a unit 0.
    routes.targets = targets(table, buses, &chosen, |unit| has_unit(unit) && !(is_serial && unit == Unit::BROADCAST));
    if broadcast != Broadcast::Off && has_unit(Unit::BROADCAST) && routes.is_broadcast(Unit::BROADCAST) {
        // A bus that `units` shuts out gets no broadcast either, unless the listener names it or only broadcasts.
        let targeted: BTreeSet<_> = routes.targets.values().map(|target| target.bus).collect();
        let is_reached = |bus: usize| named.is_some() || targeted.is_empty() || targeted.contains(&bus);
        let is_line = |bus: usize| buses[bus].settings.framing != Framing::Mbap;
        routes.broadcast_buses = chosen.into_iter().filter(|bus| is_line(*bus) && is_reached(*bus)).collect();
        // A bus that only listens refuses a broadcast, which must not fail for the others because of it.
        let sends = |bus: &usize| !buses[*bus].settings.listen_only;
        if routes.broadcast_buses.iter().any(sends) {
            routes.broadcast_buses.retain(sends);
        }
    }
    check_reach(table, &routes, units.filter(|_| is_serial));
    routes
}

fn aliases(table: &Table) -> BTreeMap<Unit, Unit> {
    let unit = number(0..=255_u8);
    let pairs = if table.is_table("aliases") {
        let read = |aliases: Table| {
            let pair = |id| Some((unit(id).map_err(|why| aliases.reject(id, why)).ok()?, aliases.get(id, &unit)?));
            aliases.keys().into_iter().filter_map(pair).collect()
        };
        table.table("aliases", "").map(read)
    } else {
        table.list("aliases", |pair| match pair.split_once('=') {
            Some((id, meant)) => Ok((unit(id.trim())?, unit(meant.trim())?)),
            None => Err(format!("{pair:?} is not an alias; write aliases = {{ 255 = 1 }}, or 255=1 in a variable")),
        })
    };
    let mut aliases = BTreeMap::new();
    for (id, meant) in pairs.unwrap_or_default() {
        if aliases.insert(Unit(id), Unit(meant)).is_some() {
            table.reject("aliases", format!("{id} is given twice; keep one"));
        }
    }
    aliases
}

fn targets(
    table: &Table,
    buses: &[BusUnits],
    chosen: &[usize],
    wanted: impl Fn(Unit) -> bool,
) -> BTreeMap<Unit, Target> {
    let mut targets = BTreeMap::new();
    for &bus in chosen {
        let BusUnits { addresses, settings, table: bus_table, .. } = &buses[bus];
        let mut shared: BTreeMap<usize, Vec<u8>> = BTreeMap::new();
        for (&unit, &address) in addresses.iter().flatten().filter(|(unit, _)| wanted(Unit(**unit))) {
            let address = Address(address);
            let first =
                targets.entry(Unit(unit)).or_insert(Target { bus, address, lenient: settings.slave(address).lenient });
            if first.bus != bus {
                shared.entry(first.bus).or_default().push(unit);
            }
        }
        for (other, units) in shared {
            let (other, units, listener) = (buses[other].name, Ranges::from_iter(units), &table.path);
            let fix = "give each bus its own units (unit_offset moves them), or each listener its own buses";
            bus_table.reject("units", format!("{listener} would find units {units} here and on bus {other}; {fix}"));
        }
    }
    // A map that is made in one go has full nodes, and half the size.
    targets.into_iter().collect()
}

/// A serial listener shares its line with other slaves. It must answer only its own units, or replies collide.
fn check_serial(table: &Table, routes: &Routes) {
    if !table.has("units") {
        table.reject("units", "this is missing; a serial listener names the units that it answers as, such as \"1-5\"");
    }
    if routes.broadcast == Broadcast::Reply {
        table.reject("broadcast", "nobody may answer a broadcast on a serial line; write \"silent\" or \"off\"");
    }
    if routes.aliases.iter().any(|(id, unit)| *id == Unit::BROADCAST || *unit == Unit::BROADCAST) {
        table.reject("aliases", "0 is always the broadcast on a serial line; remove that alias");
    }
}

/// `promised` are the units that a serial listener answers as.
fn check_reach(table: &Table, routes: &Routes, promised: Option<Ranges>) {
    let is_routed = |unit| routes.targets.contains_key(&unit);
    let broadcasts = !routes.broadcast_buses.is_empty();
    let lost: Ranges = promised
        .unwrap_or_default()
        .bytes()
        .filter(|unit| Unit(*unit) != Unit::BROADCAST && !is_routed(Unit(*unit)))
        .collect();
    if routes.targets.is_empty() && !(broadcasts && table.has("units")) {
        table.reject("units", "this listener reaches nothing; name units that its buses have");
    } else if !lost.is_empty() {
        table.reject("units", format!("none of its buses has units {lost}; remove them here, or add them to a bus"));
    }
    for (id, unit) in
        routes.aliases.iter().filter(|(_, unit)| !(is_routed(**unit) || **unit == Unit::BROADCAST && broadcasts))
    {
        let fix = "an alias is written ID = UNIT, with a unit that the listener reaches";
        table.reject("aliases", format!("{id} stands for unit {unit}, which has no route; {fix}"));
    }
}
