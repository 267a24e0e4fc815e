//! Runs a simulated line on a thread of its own, behind a pseudo-terminal, a serial port or a socket.

use std::io;
use std::num::NonZeroU64;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use rustix::pty::{OpenptFlags, openpt, ptsname, unlockpt};
use rustix::termios::{self, OptionalActions};

use super::network::Connection;
use super::plant::Plant;
use super::wire::{Options, Record, Wire, WrongSpeed};

const IDLE_TICK: Duration = Duration::from_millis(250);

/// A running line. Dropping it stops the thread and closes the line, as unplugging an adapter would.
pub struct Line {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<io::Result<()>>>,
}

/// A line behind a pseudo-terminal, paced at its baud rate.
pub struct Pty {
    pub line: Line,
    path: PathBuf,
}

struct Shared {
    wire: Mutex<Wire>,
    stop: OwnedFd,
}

struct LineThread {
    shared: Arc<Shared>,
    fd: OwnedFd,
    /// The side of a pseudo-terminal that the master opens. Held, so that our side does not hang up between masters.
    terminal: Option<OwnedFd>,
    options: Options,
    connection: Connection,
}

impl Pty {
    pub fn open(plant: Plant, options: Options) -> io::Result<Self> {
        Self::try_open(plant, options).map_err(|error| {
            io::Error::other(format!(
                "cannot open a pseudo-terminal: {error}. It needs /dev/ptmx and devpts at /dev/pts"
            ))
        })
    }

    /// The device that a master opens.
    pub fn path(&self) -> &Path {
        &self.path
    }

    fn try_open(plant: Plant, options: Options) -> io::Result<Self> {
        let fd = openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC)?;
        unlockpt(&fd)?;
        let path = PathBuf::from(ptsname(&fd, Vec::new())?.to_string_lossy().into_owned());
        let terminal = rustix::fs::open(&path, OFlags::RDWR | OFlags::NOCTTY | OFlags::CLOEXEC, Mode::empty())?;
        let mut settings = termios::tcgetattr(&terminal)?;
        settings.make_raw();
        settings.set_speed(options.line.baud)?;
        termios::tcsetattr(&terminal, OptionalActions::Now, &settings)?;
        Ok(Self { line: Line::start(fd, Some(terminal), plant, options)?, path })
    }
}

impl Line {
    /// Answers on a serial port or a connected socket, which has a pace of its own.
    pub fn attach(fd: OwnedFd, plant: Plant, options: Options) -> io::Result<Self> {
        Self::start(fd, None, plant, options)
    }

    /// What the line has seen since the last call.
    pub fn take_record(&self) -> Record {
        std::mem::take(&mut self.shared.wire().record)
    }

    /// How the line ended, after the other side has gone. `None` while it runs, and after the first answer.
    pub fn outcome(&mut self) -> Option<io::Result<()>> {
        self.thread.take_if(|thread| thread.is_finished())?.join().ok()
    }

    fn start(fd: OwnedFd, terminal: Option<OwnedFd>, plant: Plant, options: Options) -> io::Result<Self> {
        rustix::io::ioctl_fionbio(&fd, true)?;
        let wire = Mutex::new(Wire::new(plant, options, terminal.is_some()));
        let shared = Arc::new(Shared { wire, stop: eventfd(0, EventfdFlags::CLOEXEC)? });
        let connection = Connection::new(options.network, Instant::now());
        let line_thread = LineThread { shared: shared.clone(), fd, terminal, options, connection };
        let thread = thread::Builder::new().name("line".into()).spawn(move || line_thread.run())?;
        Ok(Self { shared, thread: Some(thread) })
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        if rustix::io::write(&self.shared.stop, &1u64.to_ne_bytes()).is_ok()
            && let Some(thread) = self.thread.take()
        {
            // Nobody is left to hear how it ended.
            let _ = thread.join();
        }
    }
}

impl Shared {
    fn wire(&self) -> MutexGuard<'_, Wire> {
        self.wire.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl LineThread {
    fn run(mut self) -> io::Result<()> {
        // The default slack of 50 µs is half a character at 115200 baud. If a sandbox refuses this, the pace is
        // only less exact.
        let _ = rustix::thread::set_current_timer_slack(NonZeroU64::new(1));
        // A client that has half-closed its socket still gets its replies.
        let mut is_open = true;
        loop {
            let (due, can_receive) = {
                let wire = self.shared.wire();
                (wire.next_due(), is_open && wire.can_receive(Instant::now()))
            };
            let closes_at = self.connection.closes_at(due.is_some());
            if (!is_open && due.is_none()) || closes_at.is_some_and(|time| time <= Instant::now()) {
                return Ok(());
            }
            let due = [due, closes_at, self.connection.heartbeat_at()].into_iter().flatten().min();
            let wait = due.map_or(IDLE_TICK, |due| due.saturating_duration_since(Instant::now()).min(IDLE_TICK));
            let mut fds = [PollFd::new(&self.shared.stop, PollFlags::IN), PollFd::new(&self.fd, PollFlags::IN)];
            let watched = if can_receive { &mut fds[..] } else { &mut fds[..1] };
            match poll(watched, Timespec::try_from(wait).ok().as_ref()) {
                Ok(0) if due.is_none() || self.options.master.is_some() => self.clear_exclusive_mode(),
                Ok(_) | Err(Errno::INTR) => {}
                Err(error) => return Err(error.into()),
            }
            if !fds[0].revents().is_empty() {
                return Ok(());
            }
            if !fds[1].revents().is_empty() {
                is_open = self.receive()?;
            }
            self.transmit()?;
        }
    }

    /// Reads what the master has sent. Returns false at the end of the stream.
    fn receive(&mut self) -> io::Result<bool> {
        let (now, mut buffer) = (Instant::now(), [0; 512]);
        match rustix::io::read(&self.fd, &mut buffer) {
            Ok(0) => return Ok(false),
            Ok(_) if !self.connection.admit(now) => {}
            Ok(size) => self.shared.wire().receive(&buffer[..size], self.is_right_speed(), now),
            Err(Errno::AGAIN | Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
        Ok(true)
    }

    fn transmit(&mut self) -> io::Result<()> {
        let now = Instant::now();
        let mut bytes = self.shared.wire().transmit(now);
        if self.options.master.is_some() && !self.is_right_speed() {
            bytes = self.options.wrong_speed.distort(&bytes);
        }
        if !bytes.is_empty() {
            self.connection.note_reply(now);
        }
        bytes.extend(self.connection.poll_heartbeat(now));
        if bytes.is_empty() {
            return Ok(());
        }
        match rustix::io::write(&self.fd, &bytes) {
            Ok(size) if size == bytes.len() => Ok(()),
            // Nobody reads the terminal: a UART would overrun too.
            Ok(_) | Err(Errno::AGAIN) if self.terminal.is_some() => Ok(()),
            Ok(_) | Err(Errno::AGAIN) => Err(io::Error::other("the other side does not take its replies")),
            Err(error) => Err(error.into()),
        }
    }

    /// Whether the master has set the line's baud rate. A pseudo-terminal does not keep parity and data bits.
    fn is_right_speed(&self) -> bool {
        let checked = self.terminal.as_ref().filter(|_| self.options.wrong_speed != WrongSpeed::Answers);
        checked.is_none_or(|terminal| {
            termios::tcgetattr(terminal).is_ok_and(|settings| settings.output_speed() == self.options.line.baud)
        })
    }

    /// A pseudo-terminal, unlike a port, stays exclusive after the program that made it so has been killed.
    fn clear_exclusive_mode(&self) {
        if let Some(terminal) = &self.terminal {
            let _ = termios::ioctl_tiocnxcl(terminal);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::fs::File;
    use std::io::{Read, Write};
    use std::net::Shutdown;
    use std::os::unix::net::UnixStream;

    use super::*;
    use crate::protocol::{Framing, LineSettings};
    use crate::sim::Slave;

    const READ: &[u8] = &[3, 0, 0, 0, 1];
    const REPLY: &[u8] = &[3, 2, 0, 100];

    fn plant() -> Plant {
        Plant::new([(1, Slave::filled(1, "a", 1))])
    }

    fn open(pty: &Pty, baud: u32) -> File {
        let port = File::from(rustix::fs::open(pty.path(), OFlags::RDWR | OFlags::NOCTTY, Mode::empty()).unwrap());
        let mut settings = termios::tcgetattr(&port).unwrap();
        settings.set_speed(baud).unwrap();
        termios::tcsetattr(&port, OptionalActions::Now, &settings).unwrap();
        port
    }

    fn exchange(mut port: File, request: &[u8], size: usize) -> Vec<u8> {
        let mut reply = vec![0; size];
        port.write_all(request).unwrap();
        port.read_exact(&mut reply).unwrap();
        reply
    }

    #[test]
    fn a_pseudo_terminal_answers_no_sooner_than_the_wire_would() {
        for framing in [Framing::Rtu, Framing::Ascii] {
            let line = LineSettings::DEFAULT;
            let pty = Pty::open(plant(), Options::new(framing, line)).unwrap();
            let (request, reply, began) = (framing.encode(0, 1, READ), framing.encode(0, 1, REPLY), Instant::now());
            assert_eq!(exchange(open(&pty, 9600), &request, reply.len()), reply);
            assert!(began.elapsed() >= line.duration(request.len() + reply.len()) + line.t35());
            assert_eq!(pty.line.take_record().recent[0].pdu, READ);
        }
    }

    #[test]
    fn a_line_that_checks_the_speed_answers_only_at_its_own() {
        let options = Options { wrong_speed: WrongSpeed::Garbage, ..Options::new(Framing::Rtu, LineSettings::DEFAULT) };
        let pty = Pty::open(plant(), options).unwrap();
        let (request, reply) = (Framing::Rtu.encode(0, 1, READ), Framing::Rtu.encode(0, 1, REPLY));
        assert_ne!(exchange(open(&pty, 9600), &request, request.len())[0], 1);
        assert_eq!(exchange(open(&pty, 19200), &request, reply.len()), reply);
    }

    #[test]
    fn a_socket_gets_its_replies_in_order_after_a_half_close() {
        let (mut client, server) = UnixStream::pair().unwrap();
        let _line = Line::attach(server.into(), plant(), Options::new(Framing::Mbap, LineSettings::DEFAULT)).unwrap();
        let frames = |pdu| [7, 8].map(|transaction| Framing::Mbap.encode(transaction, 1, pdu)).concat();
        client.write_all(&frames(READ)).unwrap();
        client.shutdown(Shutdown::Write).unwrap();
        let mut replies = Vec::new();
        client.read_to_end(&mut replies).unwrap();
        assert_eq!(replies, frames(REPLY));
    }
}
