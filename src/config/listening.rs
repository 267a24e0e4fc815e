//! `listen_only`, and what cannot go with it.
//!
//! Keys that only shape sending, such as `retries`, are left alone, so that one line switches a bus over and back.

use std::collections::BTreeMap;

use super::Endpoint;
use super::parse::boolean;
use super::table::Table;
use crate::engine::{BusSettings, SlaveSettings};
use crate::protocol::{Address, Framing};

/// `settings` has all the bus's other keys.
pub fn read(bus: &Table, slaves: &BTreeMap<u8, Table>, endpoint: Option<&Endpoint>, settings: &BusSettings) -> bool {
    if !bus.get("listen_only", boolean).unwrap_or(false) {
        return false;
    }
    if settings.framing == Framing::Mbap && bus.is_valid(&["framing"]) {
        let why = "a Modbus TCP device shows nobody its other clients' traffic; for a device server that passes on \
                   a line's bytes, set framing = \"rtu\" or \"ascii\"";
        bus.reject("listen_only", why);
    }
    if matches!(endpoint, Some(Endpoint::Udp { .. })) {
        let why = "a device server sends datagrams only to those who have sent it some, and listen_only sends none; \
                   set transport = \"tcp\"";
        bus.reject("transport", why);
    }
    forbid_own_reads(bus, &settings.defaults);
    for (address, table) in slaves {
        let slave = settings.slave(Address(*address));
        forbid_own_reads(table, slave);
        if slave.line != settings.defaults.line && matches!(endpoint, Some(Endpoint::Serial(_))) {
            table.forbid(&["baud", "format"], "a listen_only bus hears every slave with the bus's own settings");
        }
    }
    true
}

fn forbid_own_reads(table: &Table, slave: &SlaveSettings) {
    for (key, is_set) in [("merge_reads", slave.merge_reads), ("refresh", !slave.refresh.is_zero())] {
        if is_set {
            table.forbid(&[key], "this makes reads of its own, and a listen_only bus sends nothing");
        }
    }
}
