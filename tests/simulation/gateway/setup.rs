//! One configuration of a plant: its text, and where it says that a request goes.

use std::fmt::Write;

use super::frames::{Frame, is_query};
use super::links::Place;
use super::plant::{Broadcast, Line, Plant, SLAVES, Switch, TURNAROUND, Transport};
use crate::plan::{MS, Nanos};
use crate::support::pdu::{NO_PATH, REFUSED};

/// The id that stands for the first unit of a listener's first bus.
pub const ALIAS: u8 = 255;
/// With [`Access::Rules`], only FC6 and FC16 may write, and only to the units from 1 to this.
const LAST_WRITABLE: u8 = 19;

#[derive(Clone, Debug)]
pub struct Setup {
    pub buses: Vec<Bus>,
    pub listeners: Vec<Listener>,
}

#[derive(Clone, Debug)]
pub struct Bus {
    pub name: u32,
    pub device: usize,
    pub by_symlink: bool,
    pub offset: u8,
    pub retries: u8,
}

#[derive(Clone, Debug)]
pub struct Listener {
    pub name: u32,
    pub entrance: usize,
    pub by_symlink: bool,
    pub access: Access,
    pub has_alias: bool,
    pub priority: u8,
    /// It does not reach the bus with this offset, unless that is the only one.
    pub shuns: Option<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Open,
    ReadOnly,
    Rules,
}

/// One slave of one device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Target {
    pub device: usize,
    pub address: u8,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Route {
    To(Target),
    /// To these devices.
    Broadcast(Vec<usize>),
    /// With this exception.
    Refused(u8),
}

/// A setting that each bus is given behind the oracle's back.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sabotage(pub &'static str);

impl Route {
    /// Address 0 stands for a broadcast.
    pub fn reaches(&self, target: Target) -> bool {
        match self {
            Self::To(own) => *own == target,
            Self::Broadcast(devices) => target.address == 0 && devices.contains(&target.device),
            Self::Refused(_) => false,
        }
    }
}

impl Setup {
    pub fn listener(&self, entrance: usize) -> Option<&Listener> {
        self.listeners.iter().find(|listener| listener.entrance == entrance)
    }

    pub fn has_device(&self, device: usize) -> bool {
        self.buses.iter().any(|bus| bus.device == device)
    }

    /// After aliases.
    pub fn unit(&self, entrance: usize, id: u8) -> u8 {
        let listener = self.listener(entrance).filter(|listener| listener.has_alias && id == ALIAS);
        listener.map_or(id, |listener| self.reached_by(listener)[0].offset + 1)
    }

    pub fn route(&self, plant: &Plant, entrance: usize, frame: &Frame) -> Route {
        let Some(listener) = self.listener(entrance) else { return Route::Refused(NO_PATH) };
        let buses = self.reached_by(listener);
        let unit = self.unit(entrance, frame.unit);
        let route = if unit == 0 {
            let devices = buses.iter().map(|bus| bus.device);
            let lines: Vec<_> = devices.filter(|device| !plant.devices[*device].line.has_ids()).collect();
            let is_on = plant.entrances[entrance].broadcast != Broadcast::Off;
            (is_on && !lines.is_empty() && !is_query(&frame.pdu)).then_some(Route::Broadcast(lines))
        } else {
            let bus = buses.iter().find(|bus| (bus.offset + 1..=bus.offset + SLAVES).contains(&unit));
            bus.map(|bus| Route::To(Target { device: bus.device, address: unit - bus.offset }))
        };
        let may_write = match listener.access {
            Access::Open => true,
            Access::ReadOnly => false,
            Access::Rules => matches!(frame.pdu[0], 6 | 16) && (1..=LAST_WRITABLE).contains(&unit),
        };
        match route {
            None => Route::Refused(NO_PATH),
            Some(_) if !may_write && !is_query(&frame.pdu) => Route::Refused(REFUSED),
            Some(route) => route,
        }
    }

    pub fn toml(&self, plant: &Plant, sabotage: Sabotage) -> String {
        let buses = self.buses.iter().map(|bus| bus_toml(plant, bus) + sabotage.0);
        let listeners = self.listeners.iter().map(|own| self.listener_toml(plant, own));
        buses.chain(listeners).collect::<Vec<_>>().join("\n")
    }

    fn reached_by(&self, listener: &Listener) -> Vec<&Bus> {
        self.buses.iter().filter(|bus| self.buses.len() == 1 || Some(bus.offset) != listener.shuns).collect()
    }

    fn listener_toml(&self, plant: &Plant, listener: &Listener) -> String {
        let entrance = &plant.entrances[listener.entrance];
        let place = Place::Entrance(listener.entrance);
        let buses = self.reached_by(listener);
        let names: Vec<_> = buses.iter().map(|bus| format!("b{}", bus.name)).collect();
        let mut text = format!("[listener.l{}]\nbuses = {names:?}\n", listener.name);
        text += &line_toml(&entrance.line, place, listener.by_symlink);
        text += &duration("deadline", entrance.deadline);
        writeln!(text, "broadcast = '{:?}'", entrance.broadcast).unwrap();
        // A calm plant promises every client a bounded wait.
        if !plant.is_calm {
            writeln!(text, "priority = {}", listener.priority).unwrap();
        }
        if entrance.is_serial() {
            let units: Vec<_> = buses.iter().map(|bus| units(bus)).collect();
            writeln!(text, "units = '0,{}'", units.join(",")).unwrap();
        } else {
            text += "max_connections = 4096\n";
        }
        text.extend(entrance.answer_within.map(|time| duration("answer_within", time)));
        text.extend(entrance.idle_timeout.map(|time| duration("idle_timeout", time)));
        if listener.has_alias {
            writeln!(text, "aliases = {{ {ALIAS} = {} }}", buses[0].offset + 1).unwrap();
        }
        match listener.access {
            Access::Open => text,
            Access::ReadOnly => text + "read_only = true\n",
            Access::Rules => {
                let writes = format!("{{ functions = [6, 16], units = '1-{LAST_WRITABLE}' }}");
                text + &format!("rule = [{{ functions = ['read'] }}, {writes}]\n")
            }
        }
    }
}

fn bus_toml(plant: &Plant, bus: &Bus) -> String {
    let device = &plant.devices[bus.device];
    let mut text = format!("[bus.b{}]\nunits = '{}'\nunit_offset = {}\n", bus.name, units(bus), bus.offset);
    text += &line_toml(&device.line, Place::Device(bus.device), bus.by_symlink);
    text += &duration("timeout", device.timeout);
    writeln!(text, "retries = {}\nprobe_interval = '1s'", bus.retries).unwrap();
    if device.connect_delay > 0 {
        text += &duration("connect_delay", device.connect_delay);
    }
    if device.cache > 0 {
        text += &duration("cache", device.cache);
    }
    if device.volatile_below > 0 {
        writeln!(text, "volatile = '0-{}'", device.volatile_below - 1).unwrap();
    }
    if !device.line.has_ids() {
        text += &duration("turnaround", TURNAROUND);
    }
    text
}

fn line_toml(line: &Line, place: Place, by_symlink: bool) -> String {
    let is_device = matches!(place, Place::Device(_));
    let mut text = format!("{}\n", line.framing.setting());
    if line.transport == Transport::Port {
        writeln!(text, "device = '{}'", place.path(by_symlink)).unwrap();
    } else {
        let key = if is_device { "connect" } else { "bind" };
        writeln!(text, "{key} = '127.0.0.1:{}'\ntransport = '{:?}'", place.number(), line.transport).unwrap();
    }
    if line.transport == Transport::Port || (is_device && !line.has_ids()) {
        writeln!(text, "baud = {}", line.baud).unwrap();
        if !line.learns_echo {
            writeln!(text, "echo = {}", line.echoes).unwrap();
        }
    }
    match line.switch {
        Switch::Adapter => text,
        Switch::Kernel(delay) => text + "direction = 'kernel'\n" + &duration("direction_delay_before", delay),
        Switch::Rts(delay) => text + "direction = 'rts'\n" + &duration("direction_delay_before", delay),
    }
}

fn units(bus: &Bus) -> String {
    format!("{}-{}", bus.offset + 1, bus.offset + SLAVES)
}

fn duration(key: &str, time: Nanos) -> String {
    format!("{key} = '{}ms'\n", time / MS)
}
