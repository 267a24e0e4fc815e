//! Why a device did not open, and what to do about it.

use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;
use std::{fs, io};

use nix::unistd::{Gid, Group};
use rustix::fs::{Access, Mode, OFlags, major, minor};
use rustix::io::Errno;

use super::error::{OpenError, OpenErrorKind};
use super::users::{self, PortId, process_name};

/// What can be told without opening. The kernel lets root open even an exclusive port, and asserts RTS when it does,
/// which would jam the line of whoever is using it.
pub fn before_opening(device: &Path) -> Result<(), OpenError> {
    let metadata = fs::metadata(device).map_err(|error| explain_io(device, &error))?;
    if !metadata.file_type().is_char_device() {
        return Err(not_a_port());
    }
    match lock_holder(device) {
        Some(holder) => Err(in_use(Some(holder))),
        None => Ok(()),
    }
}

/// Why this user could not open a port that the kernel knows, told without opening it.
pub fn access_problem(device: &Path) -> Option<String> {
    Some(match rustix::fs::access(device, Access::READ_OK | Access::WRITE_OK).err()? {
        Errno::NOENT => "it has no device file here. For a container, add --device".to_owned(),
        errno => explain_io(device, &errno.into()).to_string(),
    })
}

/// For a port that is exclusive to another process.
pub fn busy(device: &Path) -> OpenError {
    let users = users::other_users(PortId::of(device).as_slice()).pop();
    in_use(users.filter(|users| !users.processes.is_empty()).map(|users| users.to_string()))
}

pub fn explain_io(device: &Path, error: &io::Error) -> OpenError {
    match Errno::from_io_error(error) {
        Some(Errno::NOENT) => {
            not_found("no such device. Plug the adapter in, or correct the name; `modgate ports` lists the ports")
        }
        Some(Errno::BUSY) => busy(device),
        Some(Errno::NOTTY | Errno::INVAL) => not_a_port(),
        Some(Errno::IO | Errno::NXIO | Errno::NODEV) => not_found(
            "no working hardware is behind this name. Plug the adapter in again; `modgate ports` lists the ports",
        ),
        Some(errno @ (Errno::ACCESS | Errno::PERM)) => denied(device, errno),
        _ => OpenError::other(error),
    }
}

pub fn explain_gpio(chip: &Path, line: u32, error: &gpiocdev::Error) -> OpenError {
    // The path may name a FIFO, whose opening would wait for a writer.
    let flags = OFlags::RDONLY | OFlags::NOCTTY | OFlags::NONBLOCK | OFlags::CLOEXEC;
    if let Err(error) = rustix::fs::open(chip, flags, Mode::empty()).map_err(io::Error::from) {
        return match Errno::from_io_error(&error) {
            Some(Errno::NOENT) => not_found("no such chip. `gpiodetect` lists the chips"),
            Some(errno @ (Errno::ACCESS | Errno::PERM)) => denied(chip, errno),
            _ => OpenError::other(error),
        };
    }
    let Ok(chip) = gpiocdev::Chip::from_path(chip) else {
        return OpenError::new(OpenErrorKind::WrongDevice, "it is not a GPIO chip. `gpiodetect` lists the chips");
    };
    match (chip.info(), chip.line_info(line)) {
        (Ok(info), _) if line >= info.num_lines => {
            not_found(&format!("the chip has only {} lines, counted from 0. `gpioinfo` lists them", info.num_lines))
        }
        (_, Ok(info)) if info.used => OpenError::new(
            OpenErrorKind::Busy,
            format!("it is in use by {:?}. Free it, or choose another line; `gpioinfo` lists them", info.consumer),
        ),
        _ => OpenError::other(error),
    }
}

fn not_found(message: &str) -> OpenError {
    OpenError::new(OpenErrorKind::NotFound, message)
}

fn not_a_port() -> OpenError {
    OpenError::new(OpenErrorKind::WrongDevice, "it is not a serial port. `modgate ports` lists those that there are")
}

fn denied(device: &Path, errno: Errno) -> OpenError {
    let advice = match (fs::metadata(device), device_group(device)) {
        _ if errno == Errno::PERM => format!(
            "A device policy forbids it; add DeviceAllow={} to the service, or --device for a container",
            device.display()
        ),
        (Ok(metadata), Some(group)) if metadata.mode() & 0o060 == 0o060 => format!(
            "The device belongs to group {group} and modgate does not; add SupplementaryGroups={group}, or \
             --group-add {} for a container, or run `sudo usermod -aG {group} $USER` and log in again",
            metadata.gid()
        ),
        (Ok(metadata), _) => format!(
            "The device has mode {:03o}, which admits no group; give it a group and mode 660 in a udev rule",
            metadata.mode() & 0o777
        ),
        (Err(_), _) => "A directory on the way to it is closed to this user".to_owned(),
    };
    OpenError::new(OpenErrorKind::PermissionDenied, format!("permission denied. {advice}"))
}

fn in_use(holder: Option<String>) -> OpenError {
    let message = format!(
        "it is in use by {}. A line has room for one master: stop that one or, if it is a gateway, go through it",
        holder.as_deref().unwrap_or("another program, which `sudo modgate ports` names")
    );
    OpenError::new(OpenErrorKind::Busy, message)
}

/// The name of the group that owns a device, or its number if it has none.
fn device_group(device: &Path) -> Option<String> {
    let gid = fs::metadata(device).ok()?.gid();
    Some(Group::from_gid(Gid::from_raw(gid)).ok().flatten().map_or_else(|| gid.to_string(), |group| group.name))
}

/// The process that has locked a device, as modgate and most serial programs do: "picocom (process 412)".
pub fn lock_holder(device: &Path) -> Option<String> {
    let metadata = fs::metadata(device).ok()?;
    let file = format!("{:02x}:{:02x}:{}", major(metadata.dev()), minor(metadata.dev()), metadata.ino());
    fs::read_to_string("/proc/locks").ok()?.lines().find_map(|lock| {
        match lock.split_whitespace().collect::<Vec<_>>()[..] {
            [_, "FLOCK", _, _, pid, locked, ..] if locked == file => Some(process_name(pid)),
            _ => None,
        }
    })
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn a_refusal_names_the_group_to_join_only_if_joining_would_help() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let with_mode = |mode, errno| {
            fs::set_permissions(file.path(), fs::Permissions::from_mode(mode)).unwrap();
            denied(file.path(), errno).to_string()
        };
        let group = device_group(file.path()).unwrap();
        assert!(with_mode(0o660, Errno::ACCESS).contains(&format!("add SupplementaryGroups={group}, or")));
        assert!(with_mode(0o600, Errno::ACCESS).contains("mode 600, which admits no group"));
        assert!(with_mode(0o660, Errno::PERM).contains("DeviceAllow="));
    }
}
