//! The faults of a whole line, and of the link to it.

use super::plant::{BUS, Client, MS, Plant, Transport};
use super::slave_faults::damage;
use super::{Expected, Fault};
use crate::support::frame::Framing;

pub const FAULTS: &[Fault] = &[
    Fault {
        name: "the link does not open",
        suits: |plant| plant.transport != Transport::Udp,
        cause: |plant, _| {
            plant.link.is_missing = true;
            Expected::kind("link_down").says("it is missing")
        },
    },
    Fault {
        name: "the link breaks on every request",
        suits: |plant| plant.is_ours(),
        cause: |plant, _| {
            plant.link.closes_on_request = 1.0;
            Expected::kind("link_breaks")
        },
    },
    Fault {
        name: "the device closes each connection at once",
        suits: is_tcp,
        cause: |plant, _| {
            plant.link.closes_at_once = true;
            Expected::kind("link_breaks").says("only one connection")
        },
    },
    Fault {
        name: "the device closes on some requests",
        suits: is_tcp,
        cause: |plant, _| {
            plant.link.closes_on_request = 0.15;
            Expected::kind("link_breaks").never(&[" = "])
        },
    },
    Fault {
        name: "the device ignores requests on a new connection",
        suits: is_tcp,
        cause: |plant, random| {
            (plant.link.warm_up, plant.link.closes_after_reply) = (MS * random.u32(100..1600), true);
            // The second request of a round meets a new connection. The rest lets any doubt about a slave end.
            let Client { requests, rest, .. } = &mut plant.clients[0];
            requests.push(requests[0].clone());
            *rest += 500 * MS;
            Expected::kind("needs_connect_delay").mended_by("connect_delay")
        },
    },
    Fault {
        name: "the device closes on a request that comes too soon",
        suits: is_tcp,
        cause: |plant, random| {
            (plant.link.warm_up, plant.link.is_strict) = (MS * random.u32(1000..1900), true);
            Expected::kind("link_breaks").mended_by("connect_delay")
        },
    },
    Fault {
        name: "the far end ignores another framing, or closes on it",
        suits: |plant| plant.transport != Transport::Port && plant.framing != Framing::Ascii,
        cause: |plant, random| {
            plant.set_framing(if plant.is_serial() { Framing::Mbap } else { Framing::Rtu });
            plant.settings.remove(BUS, "baud");
            plant.link.is_strict = is_tcp(plant) && random.bool();
            Expected::kind(if plant.link.is_strict { "link_breaks" } else { "nobody_answers" }).mended_by("framing")
        },
    },
    Fault {
        name: "a Modbus TCP device complains of RTU",
        suits: |plant| !plant.is_serial(),
        cause: |plant, _| {
            plant.set_framing(Framing::Rtu);
            plant.link.complaint = Some(|raw| vec![raw[0], raw[1], 0, 0, 0, 3, raw[6], raw[7] | 0x80, 1]);
            Expected::kind("wrong_framing").says("Modbus TCP").mended_by("framing")
        },
    },
    Fault {
        name: "a device server's line echoes Modbus TCP",
        suits: |plant| plant.transport != Transport::Port && plant.framing == Framing::Rtu,
        cause: |plant, _| {
            plant.set_framing(Framing::Mbap);
            plant.settings.remove(BUS, "baud");
            plant.link.complaint = Some(<[u8]>::to_vec);
            Expected::kind("wrong_framing").says("RTU").mended_by("framing")
        },
    },
    Fault {
        name: "the line is cut",
        suits: |_| true,
        cause: |plant, _| {
            plant.slaves.clear();
            let expected = Expected::kind("nobody_answers");
            if plant.is_listen_only { expected.never(&["scan", "swapping"]) } else { expected }
        },
    },
    Fault {
        name: "the baud rate is wrong",
        suits: |plant| plant.is_serial() && plant.is_ours(),
        cause: |plant, _| {
            plant.change_all(|it, random| it.send((0..random.usize(3..15)).map(|_| random.u8(0x80..)).collect()));
            Expected::kind("only_garbage").says("baud rate")
        },
    },
    Fault {
        name: "the line damages replies",
        suits: |plant| plant.is_serial() && plant.slaves.len() > 1,
        cause: |plant, _| {
            plant.change_all(|it, random| damage(it, random, 0.15));
            Expected::kind("bus_crc_errors")
        },
    },
    Fault {
        name: "the adapter echoes",
        suits: |plant| plant.is_ours() && plant.transport == Transport::Port,
        cause: |plant, _| {
            plant.link.echoes = true;
            Expected::kind("adapter_echoes").mended_by("echo")
        },
    },
    Fault {
        name: "echo is set, and the adapter does not",
        suits: |plant| plant.is_ours() && plant.transport == Transport::Port,
        cause: |plant, _| {
            plant.settings.set(BUS, "echo", true);
            Expected::kind("no_echo").mended_by("echo")
        },
    },
];

fn is_tcp(plant: &Plant) -> bool {
    plant.transport == Transport::Tcp
}
