//! A plant's first configuration, and what an operator does to it.

use fastrand::Rng;

use super::plant::Plant;
use super::setup::{Access, Bus, Listener, Setup};
use crate::plan::{one_in, pick};

/// A bus has one of these as its `unit_offset`.
pub const OFFSETS: [u8; 4] = [0, 10, 20, 30];
/// There are few names, so that one is soon used again for another thing.
const NAMES: u32 = 6;

#[derive(Clone, Copy, Debug)]
pub enum Edit {
    RenameBus,
    SwapBusNames,
    SwapDevices,
    SwapOffsets,
    MoveBus,
    RemoveBus,
    AddBus,
    RespellBusPort,
    Retune,
    RenameListener,
    SwapListenerNames,
    RemoveListener,
    AddListener,
    RespellListenerPort,
    ChangeAccess,
}

pub const EDITS: [Edit; 15] = [
    Edit::RenameBus,
    Edit::SwapBusNames,
    Edit::SwapDevices,
    Edit::SwapOffsets,
    Edit::MoveBus,
    Edit::RemoveBus,
    Edit::AddBus,
    Edit::RespellBusPort,
    Edit::Retune,
    Edit::RenameListener,
    Edit::SwapListenerNames,
    Edit::RemoveListener,
    Edit::AddListener,
    Edit::RespellListenerPort,
    Edit::ChangeAccess,
];

impl Setup {
    pub fn new(random: &mut Rng, plant: &Plant) -> Self {
        let mut setup = Self { buses: Vec::new(), listeners: Vec::new() };
        let spare_devices = usize::from(one_in(random, 3));
        for _ in spare_devices..plant.devices.len() {
            setup.edit(random, plant, Edit::AddBus);
        }
        for _ in &plant.entrances {
            setup.edit(random, plant, Edit::AddListener);
        }
        setup
    }

    /// `None` if there is nothing that this edit could apply to.
    pub fn edit(&mut self, random: &mut Rng, plant: &Plant, edit: Edit) -> Option<()> {
        let bus_name = unused(random, 0..NAMES, self.buses.iter().map(|bus| bus.name))?;
        let listener_name = unused(random, 0..NAMES, self.listeners.iter().map(|listener| listener.name))?;
        let device = unused(random, 0..plant.devices.len(), self.buses.iter().map(|bus| bus.device));
        // An edit applies to the first, or to the first two.
        random.shuffle(&mut self.buses);
        random.shuffle(&mut self.listeners);
        match (edit, &mut self.buses[..], &mut self.listeners[..]) {
            (Edit::RenameBus, [bus, ..], _) => bus.name = bus_name,
            (Edit::SwapBusNames, [one, other, ..], _) => std::mem::swap(&mut one.name, &mut other.name),
            (Edit::SwapDevices, [one, other, ..], _) => std::mem::swap(&mut one.device, &mut other.device),
            (Edit::SwapOffsets, [one, other, ..], _) => std::mem::swap(&mut one.offset, &mut other.offset),
            (Edit::MoveBus, [bus, ..], _) => bus.device = device?,
            (Edit::RemoveBus, [_, _, ..], _) => _ = self.buses.remove(0),
            (Edit::AddBus, buses, _) => {
                let offset = unused(random, OFFSETS, buses.iter().map(|bus| bus.offset))?;
                self.buses.push(Bus { name: bus_name, device: device?, by_symlink: false, offset, retries: 1 });
            }
            (Edit::RespellBusPort, [bus, ..], _) => {
                bus.by_symlink = !bus.by_symlink;
                bus.name = pick(random, &[bus.name, bus_name]);
            }
            (Edit::Retune, [bus, ..], _) => bus.retries = random.u8(..3),
            (Edit::RenameListener, _, [listener, ..]) => listener.name = listener_name,
            (Edit::SwapListenerNames, _, [one, other, ..]) => std::mem::swap(&mut one.name, &mut other.name),
            (Edit::RemoveListener, _, [_, _, ..]) => _ = self.listeners.remove(0),
            (Edit::AddListener, _, listeners) => {
                let entrance = unused(random, 0..plant.entrances.len(), listeners.iter().map(|own| own.entrance))?;
                self.listeners.push(new_listener(random, listener_name, entrance));
            }
            (Edit::RespellListenerPort, _, [listener, ..]) => listener.by_symlink = !listener.by_symlink,
            (Edit::ChangeAccess, _, [listener, ..]) => {
                *listener = new_listener(random, listener.name, listener.entrance);
            }
            _ => return None,
        }
        self.buses.sort_by_key(|bus| bus.offset);
        Some(())
    }
}

fn new_listener(random: &mut Rng, name: u32, entrance: usize) -> Listener {
    Listener {
        name,
        entrance,
        by_symlink: false,
        access: if one_in(random, 3) { pick(random, &[Access::ReadOnly, Access::Rules]) } else { Access::Open },
        has_alias: random.bool(),
        priority: pick(&mut random.clone().fork(), &[0, 0, 1, 9]),
        shuns: one_in(random, 4).then(|| pick(random, &OFFSETS)),
    }
}

fn unused<T: PartialEq>(
    random: &mut Rng,
    all: impl IntoIterator<Item = T>,
    used: impl Iterator<Item = T>,
) -> Option<T> {
    let used: Vec<T> = used.collect();
    random.choice(all.into_iter().filter(|one| !used.contains(one)).collect::<Vec<_>>())
}
