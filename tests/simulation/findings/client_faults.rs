//! The faults of clients, and of the listener that they use.

use super::plant::{Client, LISTENER, MS, Plant};
use super::{Expected, Fault};
use crate::support::frame::Framing;
use crate::support::pdu;

const OTHER_HOST: [u8; 4] = [10, 0, 0, 2];

pub const FAULTS: &[Fault] = &[
    Fault {
        name: "a client is not in allow",
        suits: Plant::is_ours,
        cause: |plant, _| {
            add_client(plant);
            plant.settings.set(LISTENER, "allow", "['10.0.0.1']");
            Expected::kind("not_allowed").says("10.0.0.2").mended_by("allow")
        },
    },
    Fault {
        name: "a client writes to a read_only listener",
        suits: Plant::is_ours,
        cause: |plant, random| {
            let slave = plant.any_slave(random);
            plant.clients[0].requests.push((slave, pdu::write_many(500, 2)));
            plant.settings.set(LISTENER, "read_only", true);
            Expected::kind("denied").says("write 500-501").mended_by("read_only")
        },
    },
    Fault {
        name: "a client writes to a listen_only bus",
        suits: |plant| plant.is_listen_only,
        cause: |plant, random| {
            let slave = plant.any_slave(random);
            add_client(plant).requests = vec![(slave, pdu::write_many(500, 2))];
            Expected::kind("client_failing").says("listen_only")
        },
    },
    Fault {
        name: "a client sends invalid requests",
        suits: Plant::is_ours,
        cause: |plant, random| {
            let slave = plant.any_slave(random);
            add_client(plant).requests = vec![(slave, pdu::write_many(500, 2)[..8].to_vec())];
            Expected::kind("invalid_requests").says("10.0.0.2")
        },
    },
    Fault {
        name: "a client has another framing",
        suits: Plant::is_ours,
        cause: |plant, random| {
            let mut framings = Framing::ALL;
            random.shuffle(&mut framings);
            plant.settings.set(LISTENER, "framing", framings[0].setting().trim_start_matches("framing = "));
            let client = &mut plant.clients[0];
            (client.framing, client.patience) = (framings[1], 2000 * MS);
            // In RTU, a short read from address 0 also passes for Modbus TCP.
            client.requests[0].1 = pdu::request(3, 0, random.u16(1..12));
            Expected::kind("client_framing").never(&["A and B"]).mended_by("framing")
        },
    },
    Fault {
        name: "a client asks a network device for unit 0",
        suits: |plant| !plant.is_serial(),
        cause: |plant, _| {
            let (_, device) = plant.slaves.pop_first().unwrap();
            plant.slaves.insert(0, device);
            plant.clients[0].requests = vec![(0, pdu::request(3, 1, 2))];
            Expected::kind("no_route").never(&["broadcast"]).mended_by("units")
        },
    },
    Fault {
        name: "a client forgets its unit id",
        suits: |plant| plant.is_ours() && plant.is_serial(),
        cause: |plant, _| {
            let client = add_client(plant);
            (client.requests, client.rest) = (vec![(0, pdu::write(10, 999))], 20_000 * MS);
            Expected::kind("unintended_broadcast").says("10.0.0.2")
        },
    },
    Fault {
        name: "clients outnumber max_connections",
        suits: Plant::is_ours,
        cause: |plant, _| {
            add_client(plant).rest += 130 * MS;
            plant.settings.set(LISTENER, "max_connections", 1);
            Expected::kind("listener_full").mended_by("max_connections")
        },
    },
    Fault {
        name: "a client gives up before a slow slave answers",
        suits: Plant::is_ours,
        cause: |plant, random| {
            let slave = plant.any_slave(random);
            plant.slaves.get_mut(&slave).unwrap().delay = MS * random.u32(250..400);
            let client = &mut plant.clients[0];
            (client.requests, client.patience) = (vec![(slave, pdu::request(3, 1, 2))], MS * random.u32(120..240));
            Expected::kind("client_gives_up").mended_by("refresh").mended_by("cache")
        },
    },
    Fault {
        name: "clients wait past their deadline",
        suits: Plant::is_ours,
        cause: |plant, random| {
            let slave = plant.any_slave(random);
            plant.slaves.get_mut(&slave).unwrap().delay = 100 * MS;
            plant.settings.set(LISTENER, "deadline", "'150ms'");
            let first = plant.clients.remove(0);
            let client = |index: u16| Client {
                requests: vec![(slave, pdu::request(3, 100 * index + 1, 2))],
                rest: 6000 * MS,
                ..first.clone()
            };
            plant.clients.extend((0..24).map(client));
            Expected::kind("client_waits").mended_by("deadline")
        },
    },
    Fault {
        name: "a client fills the bus with single reads",
        suits: Plant::is_ours,
        cause: |plant, random| {
            let slave = plant.any_slave(random);
            plant.slaves.get_mut(&slave).unwrap().delay = MS * random.u32(25..50);
            plant.clients[0].requests = (1..random.u16(40..60)).map(|at| (slave, pdu::request(3, at, 1))).collect();
            let expected = Expected { beside: vec!["saturated"], ..Expected::kind("mergeable_reads") };
            expected.mended_by("merge_reads").mended_by("cache")
        },
    },
];

/// One like the first, on another host.
fn add_client(plant: &mut Plant) -> &mut Client {
    plant.clients.push(Client { host: OTHER_HOST, ..plant.clients[0].clone() });
    plant.clients.last_mut().unwrap()
}
