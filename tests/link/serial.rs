use std::fs::File;
use std::io::{ErrorKind, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use modgate::config::{Direction, Endpoint, Port, Switch};
use modgate::link::{Link, OpenErrorKind, PortId, other_users};
use modgate::protocol::{Framing, LineSettings};
use rustix::pty::{OpenptFlags, openpt, ptsname, unlockpt};
use rustix::termios::{self, ControlModes, InputModes, OptionalActions};

use crate::{
    LINE, assert_fails, assert_open_fails, open, receive, receive_without_the_runtime, send_until_stuck, within_timeout,
};

/// The far end of a pseudo-terminal, in the cooked mode that a new one has, and the name of the near end.
fn pty() -> (File, PathBuf) {
    let far = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
    unlockpt(&far).unwrap();
    let path = ptsname(&far, Vec::new()).unwrap().into_string().unwrap().into();
    (far.into(), path)
}

fn switched(device: &Path, switch: Switch) -> Endpoint {
    Endpoint::Serial(Port::new(device.into(), Direction { switch, ..Direction::default() }, Framing::Rtu))
}

fn port(device: &Path) -> Endpoint {
    switched(device, Switch::Auto)
}

async fn connected() -> (File, Link) {
    let (far, path) = pty();
    (far, open(port(&path)).await.unwrap())
}

fn read(far: &mut File, count: usize) -> Vec<u8> {
    let mut bytes = vec![0; count];
    far.read_exact(&mut bytes).unwrap();
    bytes
}

#[tokio::test]
async fn every_byte_value_passes_unchanged_in_both_directions() {
    let (mut far, mut link) = connected().await;
    let bytes: Vec<u8> = (0..=255).collect();
    far.write_all(&bytes).unwrap();
    assert_eq!(receive(&mut link, 256).await, bytes);
    link.send(&bytes, LINE).await.unwrap();
    assert_eq!(read(&mut far, 256), bytes);
    assert_eq!(link.try_receive(&mut [0; 8]).unwrap(), None);
    assert!(!link.is_datagram() && !link.has_unacknowledged() && link.uart_errors().is_none());
}

#[tokio::test]
async fn a_pseudo_terminal_opens_again_and_again_with_any_rate_and_format() {
    let (far, path) = pty();
    for (baud, format) in [(19200, "8E1"), (19200, "8E1"), (300, "7E1"), (76800, "7O2"), (250_000, "8N2")] {
        let link = Link::open(&port(&path), LineSettings { baud, format: format.parse().unwrap() }).await.unwrap();
        assert_eq!(link.to_string(), format!("{} at {baud} {format}", path.display()));
        assert_eq!(termios::tcgetattr(&far).unwrap().output_speed(), baud);
        link.close().await;
    }
}

#[tokio::test]
async fn a_frame_for_a_slave_with_its_own_settings_switches_the_port() {
    let (mut far, mut link) = connected().await;
    for line in [LineSettings { baud: 2400, format: "8N2".parse().unwrap() }, LINE] {
        link.send(b"ab", line).await.unwrap();
        assert_eq!(read(&mut far, 2), b"ab");
        let settings = termios::tcgetattr(&far).unwrap();
        assert_eq!(settings.output_speed(), line.baud);
        assert_eq!(settings.control_modes.contains(ControlModes::CSTOPB), line.format.stop_bits == 2);
    }
}

#[tokio::test]
async fn what_came_before_opening_is_not_received() {
    let (mut far, path) = pty();
    let mut settings = termios::tcgetattr(&far).unwrap();
    settings.make_raw();
    termios::tcsetattr(&far, OptionalActions::Now, &settings).unwrap();
    far.write_all(b"stale").unwrap();
    let mut link = open(port(&path)).await.unwrap();
    far.write_all(b"fresh").unwrap();
    assert_eq!(receive(&mut link, 5).await, b"fresh");
}

#[tokio::test]
async fn bytes_are_found_before_the_runtime_has_seen_them_and_a_cancelled_wait_loses_none() {
    let (mut far, mut link) = connected().await;
    let mut buffer = [0; 8];
    tokio::select! { biased; _ = link.receive(&mut buffer) => panic!("nothing was sent"), () = async {} => {} }
    far.write_all(b"a").unwrap();
    assert_eq!(receive_without_the_runtime(&mut link), b"a");
    far.write_all(b"b").unwrap();
    assert_eq!(receive(&mut link, 1).await, b"b");
}

#[tokio::test]
async fn unplugging_is_an_error_in_every_call() {
    let (far, mut link) = connected().await;
    let mut buffer = [0; 8];
    let (received, ()) = within_timeout(async { tokio::join!(link.receive(&mut buffer), async { drop(far) }) }).await;
    assert_fails(received, "unplugged");
    assert_fails(within_timeout(link.receive(&mut buffer)).await, "unplugged");
    assert_fails(link.try_receive(&mut buffer), "unplugged");
    assert_fails(link.send(b"a", LINE).await, "unplugged");
    within_timeout(link.close()).await;
}

#[tokio::test]
async fn a_port_that_takes_nothing_more_is_an_error_and_can_still_be_closed() {
    let (_far, mut link) = connected().await;
    assert_eq!(send_until_stuck(&mut link).await.kind(), ErrorKind::TimedOut);
    within_timeout(link.close()).await;
}

#[tokio::test]
async fn a_port_in_use_names_the_process_and_is_free_once_closed() {
    let (_far, path) = pty();
    let first = open(port(&path)).await.unwrap();
    let directory = tempfile::tempdir().unwrap();
    let alias = directory.path().join("by-id");
    std::os::unix::fs::symlink(&path, &alias).unwrap();
    assert_open_fails(port(&alias), OpenErrorKind::Busy, "it is in use by ").await;
    assert_open_fails(port(&alias), OpenErrorKind::Busy, &format!("(process {})", std::process::id())).await;
    first.close().await;
    open(port(&alias)).await.unwrap();
}

#[tokio::test]
async fn what_is_no_port_is_named() {
    let file = tempfile::NamedTempFile::new().unwrap();
    assert_open_fails(
        port(Path::new("/dev/no-such-tty")),
        OpenErrorKind::NotFound,
        "cannot open /dev/no-such-tty: no such device",
    )
    .await;
    assert_open_fails(port(file.path()), OpenErrorKind::WrongDevice, "not a serial port").await;
    assert_open_fails(port(Path::new("/dev/null")), OpenErrorKind::WrongDevice, "not a serial port").await;
}

#[tokio::test]
async fn a_direction_that_the_port_cannot_do_is_an_error_that_leaves_it_free() {
    let (_far, path) = pty();
    let gpio = |chip: &str| Switch::Gpio { chip: chip.into(), line: 17 };
    for (switch, kind, words) in [
        (Switch::Kernel, OpenErrorKind::SettingsRefused, "refused RS-485 mode"),
        (Switch::Rts, OpenErrorKind::SettingsRefused, "RTS line cannot be switched"),
        (
            gpio("/dev/no-such-chip"),
            OpenErrorKind::NotFound,
            "line 17 of /dev/no-such-chip for direction: no such chip",
        ),
        (gpio("/dev/null"), OpenErrorKind::WrongDevice, "not a GPIO chip"),
    ] {
        assert_open_fails(switched(&path, switch), kind, words).await;
    }
    open(port(&path)).await.unwrap();
}

#[tokio::test]
async fn a_port_gets_its_settings_back_on_closing_and_after_a_refusal() {
    let (far, path) = pty();
    let settings = || format!("{:?}", termios::tcgetattr(&far).unwrap());
    let before = settings();
    let link = open(port(&path)).await.unwrap();
    assert_ne!(settings(), before);
    link.close().await;
    assert_eq!(settings(), before);
    assert!(open(switched(&path, Switch::Kernel)).await.is_err());
    assert_eq!(settings(), before);
}

#[tokio::test]
async fn parity_is_checked_for_ascii_and_left_to_the_crc_for_rtu() {
    for (framing, is_checked) in [(Framing::Ascii, true), (Framing::Rtu, false)] {
        let (far, path) = pty();
        let port = Endpoint::Serial(Port::new(path, Direction::default(), framing));
        let _link = Link::open(&port, LineSettings::DEFAULT).await.unwrap();
        assert_eq!(termios::tcgetattr(&far).unwrap().input_modes.contains(InputModes::INPCK), is_checked);
    }
}

#[test]
fn a_process_that_has_a_port_open_is_found_unless_it_made_that_pseudo_terminal() {
    let ((far, path), (other_far, other_path)) = (pty(), pty());
    let near = || File::options().read(true).custom_flags(libc::O_NOCTTY).open(&path).unwrap();
    let hold = |far: File| Command::new("sleep").arg("60").stdin(near()).stdout(far).spawn().unwrap();
    let mut children = [hold(far), hold(other_far)];
    let _own = near();
    let found = other_users(&[PortId::of(&path).unwrap(), PortId::of(&other_path).unwrap()]);
    for child in &mut children {
        child.kill().unwrap();
        child.wait().unwrap();
    }
    assert_eq!(found[0].processes.len(), 1, "{found:?}");
    assert!(found[0].processes[0].ends_with(&format!(" (process {})", children[1].id())), "{found:?}");
    assert!(found[1].processes.is_empty(), "{found:?}");
}
