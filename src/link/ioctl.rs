//! The ioctls that no safe crate offers.
//!
//! The structures are those of `<linux/serial.h>`. They are made of C types, and the request numbers come from `libc`,
//! so both follow the target's word size and architecture.
#![allow(unsafe_code)]

use std::ffi::{c_char, c_int, c_uchar, c_uint, c_ulong, c_ushort};
use std::io;
use std::ops::RangeInclusive;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, IntoRawFd, OwnedFd};

/// `struct serial_rs485`. The delays are in milliseconds.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rs485 {
    pub flags: u32,
    pub delay_before: u32,
    pub delay_after: u32,
    pub padding: [u32; 5],
}

impl Rs485 {
    pub const ENABLED: u32 = 1 << 0;
    pub const RTS_ON_SEND: u32 = 1 << 1;
    pub const RTS_AFTER_SEND: u32 = 1 << 2;
}

/// `struct serial_icounter_struct`. Its counters are declared `int`, but are unsigned in the kernel, and wrap.
#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct Counters {
    modem_lines_and_traffic: [c_uint; 6],
    pub frame: c_uint,
    pub overrun: c_uint,
    pub parity: c_uint,
    breaks: c_uint,
    pub buffer_overrun: c_uint,
    reserved: [c_uint; 9],
}

/// `struct serial_struct`.
#[repr(C)]
#[derive(Default)]
struct SerialInfo {
    kind: c_int,
    line: c_int,
    port: c_uint,
    irq: c_int,
    flags: c_int,
    xmit_fifo_size: c_int,
    custom_divisor: c_int,
    baud_base: c_int,
    close_delay: c_ushort,
    io_type: c_uchar,
    reserved: c_char,
    hub6: c_int,
    closing_wait: c_ushort,
    closing_wait2: c_ushort,
    /// A pointer, which only the kernel follows.
    iomem_base: usize,
    iomem_reg_shift: c_ushort,
    port_high: c_uint,
    iomap_base: c_ulong,
}

const _: () = assert!(size_of::<Rs485>() == 32 && size_of::<Counters>() == 80);
const _: () = assert!(size_of::<SerialInfo>() == if size_of::<usize>() == 8 { 72 } else { 60 });

/// The ioctls need the port's descriptor, which `tokio-serial` offers only raw.
pub fn into_owned(port: impl IntoRawFd) -> OwnedFd {
    // SAFETY: `into_raw_fd` gives up an open descriptor, so nobody else closes it.
    unsafe { OwnedFd::from_raw_fd(port.into_raw_fd()) }
}

/// The bytes that a terminal has not sent, or that a TCP peer has not acknowledged: SIOCOUTQ is the same request.
pub fn output_queue(fd: impl AsFd) -> io::Result<c_int> {
    // SAFETY: TIOCOUTQ writes one int.
    unsafe { exchange(fd, libc::TIOCOUTQ, 0) }
}

/// Whether the UART's FIFO and shift register are both empty.
pub fn is_transmitter_empty(fd: impl AsFd) -> io::Result<bool> {
    const TIOCSER_TEMT: c_uint = 1;
    // SAFETY: TIOCSERGETLSR writes one unsigned int.
    let status: c_uint = unsafe { exchange(fd, libc::TIOCSERGETLSR, 0) }?;
    Ok(status & TIOCSER_TEMT != 0)
}

pub fn set_rts(fd: impl AsFd, asserted: bool) -> io::Result<()> {
    let request = if asserted { libc::TIOCMBIS } else { libc::TIOCMBIC };
    // SAFETY: TIOCMBIS and TIOCMBIC read one int.
    unsafe { exchange::<c_int>(fd, request, libc::TIOCM_RTS) }.map(drop)
}

pub fn rs485(fd: impl AsFd) -> io::Result<Rs485> {
    // SAFETY: TIOCGRS485 writes one serial_rs485.
    unsafe { exchange(fd, libc::TIOCGRS485, Rs485::default()) }
}

pub fn set_rs485(fd: impl AsFd, mode: Rs485) -> io::Result<()> {
    // SAFETY: TIOCSRS485 reads one serial_rs485, and writes it back.
    unsafe { exchange(fd, libc::TIOCSRS485, mode) }.map(drop)
}

pub fn counters(fd: impl AsFd) -> io::Result<Counters> {
    // SAFETY: TIOCGICOUNT writes one serial_icounter_struct.
    unsafe { exchange(fd, libc::TIOCGICOUNT, Counters::default()) }
}

/// An FTDI adapter otherwise holds received bytes back for 16 ms. Returns whether the mode was on before.
pub fn set_low_latency(fd: impl AsFd, is_on: bool) -> io::Result<bool> {
    const ASYNC_LOW_LATENCY: c_int = 1 << 13;
    let info = serial_info(&fd)?;
    let was_on = info.flags & ASYNC_LOW_LATENCY != 0;
    let flags = if is_on { info.flags | ASYNC_LOW_LATENCY } else { info.flags & !ASYNC_LOW_LATENCY };
    // SAFETY: TIOCSSERIAL reads one serial_struct; this one is the kernel's own, but for one flag.
    unsafe { exchange(&fd, libc::TIOCSSERIAL, SerialInfo { flags, ..info }) }.map(|_| was_on)
}

/// The rate that a divisor of 1 gives, if this is one of the 8250 family on an I/O port, as a PC's are.
pub fn pc_uart_base(fd: impl AsFd) -> Option<u32> {
    const PORT_8250_TO_16550A: RangeInclusive<c_int> = 1..=4;
    let info = serial_info(fd).ok().filter(|info| PORT_8250_TO_16550A.contains(&info.kind) && info.port != 0)?;
    info.baud_base.try_into().ok()
}

fn serial_info(fd: impl AsFd) -> io::Result<SerialInfo> {
    // SAFETY: TIOCGSERIAL writes one serial_struct.
    unsafe { exchange(fd, libc::TIOCGSERIAL, SerialInfo::default()) }
}

/// # Safety
///
/// `request` must take a pointer to one `T`, and any bytes must make a valid `T`.
unsafe fn exchange<T>(fd: impl AsFd, request: libc::Ioctl, mut value: T) -> io::Result<T> {
    // SAFETY: the descriptor is open, `value` outlives the call, and the caller vouches for its type.
    match unsafe { libc::ioctl(fd.as_fd().as_raw_fd(), request, &raw mut value) } {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(value),
    }
}
