//! The other processes that have a port open. mbusd and libmodbus take no lock, so only `/proc` shows them.

use std::collections::{HashMap, HashSet};
use std::fs::{self, Metadata};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;
use std::{fmt, io};

use rustix::fs::{major, makedev, minor};

/// One search looks at no more descriptors than this, however many ports it is for.
const MOST_DESCRIPTORS: usize = 200_000;
/// For each port.
const MOST_PROCESSES: usize = 8;
/// From the kernel's `devices.txt`.
const PSEUDO_TERMINAL_MAJOR: u32 = 136;
/// The kernel gives the machine's own namespace of process ids this fixed number.
const HOST_NAMESPACE: &str = "pid:[4026531836]";

/// A port, under any of its names.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PortId {
    device: u64,
    /// Only for a pseudo-terminal, whose number each container gives out anew.
    file_system: Option<u64>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct OtherUsers {
    /// Such as `mbusd (process 412)`.
    pub processes: Vec<String>,
    /// Some processes could not be looked at, as when they are another user's.
    pub may_be_more: bool,
}

/// One pass over the processes.
struct Search {
    found: HashMap<PortId, Vec<String>>,
    descriptors_left: usize,
    is_partial: bool,
}

impl PortId {
    /// `None` if the path leads to no character device.
    pub fn of(path: &Path) -> Option<Self> {
        Self::of_file(&fs::metadata(path).ok()?)
    }

    fn of_file(file: &Metadata) -> Option<Self> {
        let file_system = (major(file.rdev()) == PSEUDO_TERMINAL_MAJOR).then(|| file.dev());
        file.file_type().is_char_device().then(|| Self { device: file.rdev(), file_system })
    }

    fn pseudo_terminal_index(self) -> Option<u32> {
        self.file_system.map(|_| minor(self.device))
    }
}

impl fmt::Display for OtherUsers {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.processes.join(", "))
    }
}

/// For each of `ports`, in their order. This process does not count, nor one that has a pseudo-terminal's other end.
/// It blocks, for a second or two on a machine with very many open files.
pub fn other_users(ports: &[PortId]) -> Vec<OtherUsers> {
    search(ports, MOST_DESCRIPTORS)
}

fn search(ports: &[PortId], most_descriptors: usize) -> Vec<OtherUsers> {
    let found = ports.iter().map(|port| (*port, Vec::new())).collect();
    let mut search = Search { found, descriptors_left: most_descriptors, is_partial: are_processes_hidden() };
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    let pids = entries.filter_map(|entry| entry.file_name().to_str()?.parse::<u32>().ok());
    for pid in pids.filter(|pid| *pid != std::process::id()) {
        search.look_at(pid);
        if search.descriptors_left == 0 {
            search.is_partial = true;
            break;
        }
    }
    let users = |port| OtherUsers {
        processes: search.found.get(port).cloned().unwrap_or_default(),
        may_be_more: search.is_partial,
    };
    ports.iter().map(users).collect()
}

/// In a container, and under systemd's `ProtectProc`, the others are not even listed.
fn are_processes_hidden() -> bool {
    let is_on_host = fs::read_link("/proc/self/ns/pid").is_ok_and(|namespace| namespace == Path::new(HOST_NAMESPACE));
    !is_on_host || fs::read_dir("/proc/1/fd").is_err()
}

impl Search {
    fn look_at(&mut self, pid: u32) {
        let ports = match self.ports_of(pid) {
            Ok(ports) => ports,
            Err(error) => {
                self.is_partial |= error.kind() == io::ErrorKind::PermissionDenied;
                return;
            }
        };
        for port in ports {
            if let Some(processes) = self.found.get_mut(&port).filter(|known| known.len() < MOST_PROCESSES) {
                processes.push(process_name(pid));
            }
        }
    }

    /// Those of the wanted ports that the process has open and did not make.
    fn ports_of(&mut self, pid: u32) -> io::Result<HashSet<PortId>> {
        let (mut ports, mut made) = (HashSet::new(), HashSet::new());
        for descriptor in fs::read_dir(format!("/proc/{pid}/fd"))?.flatten() {
            if self.descriptors_left == 0 {
                // The rest might have shown it to be a pseudo-terminal's maker.
                return Ok(HashSet::new());
            }
            self.descriptors_left -= 1;
            match device_behind(&descriptor.path())? {
                Some(port) if port.device == makedev(5, 2) => made.extend(index_behind_ptmx(pid, &descriptor)),
                Some(port) if self.found.contains_key(&port) => ports.extend([port]),
                _ => {}
            }
        }
        ports.retain(|port| port.pseudo_terminal_index().is_none_or(|index| !made.contains(&index)));
        Ok(ports)
    }
}

/// Only what is under `/dev` is followed, because a file on a dead network mount would never answer.
fn device_behind(descriptor: &Path) -> io::Result<Option<PortId>> {
    match fs::read_link(descriptor) {
        Ok(target) if target.starts_with("/dev") => Ok(PortId::of(descriptor)),
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Err(error),
        _ => Ok(None),
    }
}

/// The number of the pseudo-terminal whose other end this descriptor is.
fn index_behind_ptmx(pid: u32, descriptor: &fs::DirEntry) -> Option<u32> {
    let facts = fs::read_to_string(Path::new(&format!("/proc/{pid}/fdinfo")).join(descriptor.file_name())).ok()?;
    facts.lines().find_map(|line| line.strip_prefix("tty-index:")?.trim().parse().ok())
}

pub(super) fn process_name(pid: impl fmt::Display) -> String {
    match fs::read(format!("/proc/{pid}/comm")) {
        Ok(name) => format!("{} (process {pid})", String::from_utf8_lossy(&name).trim_end().escape_debug()),
        Err(_) => format!("process {pid}"),
    }
}

#[cfg(test)]
mod tests {
    use std::process::{Command, Stdio};

    use super::*;

    #[test]
    fn a_search_stops_at_its_bounds_and_says_so() {
        let port = PortId::of(Path::new("/dev/full")).unwrap();
        let hold = |_| Command::new("sleep").arg("60").stdin(Stdio::from(fs::File::open("/dev/full").unwrap())).spawn();
        let children: Vec<_> = (0..=MOST_PROCESSES).map(hold).collect();
        let (whole, cut_short) = (other_users(&[port]).remove(0), search(&[port], 0).remove(0));
        for mut child in children.into_iter().map(Result::unwrap) {
            child.kill().unwrap();
            child.wait().unwrap();
        }
        assert_eq!(whole.processes.len(), MOST_PROCESSES);
        assert_eq!(cut_short, OtherUsers { processes: Vec::new(), may_be_more: true });
    }
}
