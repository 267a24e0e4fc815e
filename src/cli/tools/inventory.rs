//! The serial ports that the kernel knows, from sysfs. No port is opened: that would assert RTS on a working line.

use std::fs;
use std::path::{Path, PathBuf};

use serde::Serialize;

use crate::link;

#[derive(Debug, PartialEq, Eq, Serialize)]
pub struct PortInfo {
    pub device: PathBuf,
    /// The links to it that udev made, the best first.
    pub stable_names: Vec<PathBuf>,
    pub adapter: Option<String>,
    pub usb_id: Option<String>,
    pub serial_number: Option<String>,
    pub driver: Option<String>,
    /// The kernel writes its messages there.
    pub is_console: bool,
}

/// `root` is where `sys` and `dev` are.
pub fn inventory(root: &Path) -> Vec<PortInfo> {
    let links = links(&root.join("dev"));
    let mut ports: Vec<_> =
        entries(&root.join("sys/class/tty")).filter_map(|tty| describe(root, &tty, &links)).collect();
    // Adapters first, and ttyUSB2 before ttyUSB10.
    ports.sort_by_key(|port| (port.usb_id.is_none(), port.device.as_os_str().len(), port.device.clone()));
    ports
}

fn describe(root: &Path, tty: &Path, links: &[(PathBuf, PathBuf)]) -> Option<PortInfo> {
    // Virtual consoles have no device, and the 8250 driver registers ports of type 0 where it found no UART.
    let hardware = fs::canonicalize(tty.join("device")).ok()?;
    if attribute(tty, "type").as_deref() == Some("0") {
        return None;
    }
    let device = root.join("dev").join(tty.file_name()?);
    let usb = hardware.ancestors().find(|parent| parent.join("idVendor").exists());
    let of_usb = |name| attribute(usb?, name);
    let adapter: Vec<String> = ["manufacturer", "product"].into_iter().filter_map(of_usb).collect();
    let target = fs::canonicalize(&device).ok();
    Some(PortInfo {
        stable_names: links.iter().filter(|link| Some(&link.1) == target.as_ref()).map(|link| link.0.clone()).collect(),
        adapter: (!adapter.is_empty()).then(|| adapter.join(" ")),
        usb_id: of_usb("idVendor").zip(of_usb("idProduct")).map(|(vendor, product)| format!("{vendor}:{product}")),
        serial_number: of_usb("serial"),
        driver: link::driver_name(&hardware),
        is_console: attribute(tty, "console").as_deref() == Some("Y"),
        device,
    })
}

/// Each link with its target: by the adapter's identity, by its socket, and those of the site's own rules.
fn links(dev: &Path) -> Vec<(PathBuf, PathBuf)> {
    let in_folder = |folder: &str| {
        let mut links: Vec<_> = entries(&dev.join(folder)).filter(|path| path.is_symlink()).collect();
        // These lead to whatever terminal the caller has.
        links.retain(|link| !["stdin", "stdout", "stderr"].iter().any(|name| link.ends_with(name)));
        links.sort();
        links.into_iter().filter_map(|link| fs::canonicalize(&link).ok().map(|target| (link, target)))
    };
    ["serial/by-id", "serial/by-path", ""].into_iter().flat_map(in_folder).collect()
}

fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
}

fn attribute(device: &Path, name: &str) -> Option<String> {
    let text = String::from_utf8_lossy(&fs::read(device.join(name)).ok()?).trim().to_owned();
    Some(text).filter(|text| !text.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn adapters_and_uarts_are_described_and_phantoms_left_out() {
        let root = tempfile::tempdir().unwrap();
        let at = |path: &str| {
            let path = root.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            path
        };
        for (path, text) in [
            ("sys/devices/usb1/idVendor", "1d6b\n"),
            ("sys/devices/usb1/1-1/idVendor", "0403\n"),
            ("sys/devices/usb1/1-1/idProduct", "6001\n"),
            ("sys/devices/usb1/1-1/manufacturer", "FTDI\n"),
            ("sys/devices/usb1/1-1/product", "FT232R USB UART\n"),
            ("sys/devices/usb1/1-1/serial", "A5069RR4\n"),
            ("sys/class/tty/ttyS0/type", "4\n"),
            ("sys/class/tty/ttyS0/console", "Y\n"),
            ("sys/class/tty/ttyS1/type", "0\n"),
            ("sys/class/tty/tty1/dev", "4:1\n"),
            ("dev/ttyUSB0", ""),
        ] {
            fs::write(at(path), text).unwrap();
        }
        for (link, target) in [
            ("sys/class/tty/ttyUSB0/device", "sys/devices/usb1/1-1/1-1:1.0/ttyUSB0"),
            ("sys/devices/usb1/1-1/1-1:1.0/ttyUSB0/driver", "sys/bus/usb-serial/drivers/ftdi_sio"),
            ("sys/class/tty/ttyS0/device", "sys/devices/00:00/00:00:0/00:00:0.0"),
            ("sys/class/tty/ttyS1/device", "sys/devices/00:00/00:00:0/00:00:0.0"),
            ("sys/devices/00:00/00:00:0/00:00:0.0/driver", "sys/bus/serial-base/drivers/port"),
            ("sys/devices/00:00/driver", "sys/bus/pnp/drivers/serial"),
            ("dev/rs485", "dev/ttyUSB0"),
            ("dev/stdin", "dev/ttyUSB0"),
            ("dev/serial/by-id/usb-FTDI", "dev/ttyUSB0"),
        ] {
            std::os::unix::fs::symlink(at(target), at(link)).unwrap();
        }
        let [usb, uart] = &inventory(root.path())[..] else { panic!("{:?}", inventory(root.path())) };
        let expected = PortInfo {
            device: at("dev/ttyUSB0"),
            stable_names: vec![at("dev/serial/by-id/usb-FTDI"), at("dev/rs485")],
            adapter: Some("FTDI FT232R USB UART".into()),
            usb_id: Some("0403:6001".into()),
            serial_number: Some("A5069RR4".into()),
            driver: Some("ftdi_sio".into()),
            is_console: false,
        };
        assert_eq!(*usb, expected);
        assert_eq!((uart.driver.as_deref(), uart.is_console, &uart.adapter), (Some("serial"), true, &None));
    }
}
