//! The faults of a whole line, and of the link to it.

use super::plant::Transport;
use super::{Expected, Fault};

pub const FAULTS: &[Fault] = &[Fault {
    name: "the adapter echoes",
    suits: |plant| plant.is_ours() && plant.transport == Transport::Port,
    cause: |plant, _| {
        plant.link.echoes = true;
        Expected::kind("adapter_echoes").mended_by("echo")
    },
}];
