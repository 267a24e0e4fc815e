//! Starts a gateway between simulated lines and loopback ports, and reads what it uses from /proc.

use std::fs::{self, File};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::sync::Mutex;
use std::thread::sleep;
use std::time::{Duration, Instant};

use modgate::protocol::{CharFormat, Framing, LineSettings, Parity};
use modgate::sim::{Options, Plant, Pty, Slave};
use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use crate::Result;

/// Every gateway gets modgate's defaults.
pub const TIMEOUT_MS: u32 = 500;
const RETRIES: u32 = 1;
const MODGATE_FILE: &str = "modgate.toml";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Modgate,
    Mbusd,
    Relay,
    Proxy,
}

pub struct Program {
    pub kind: Kind,
    path: PathBuf,
}

pub struct Gateway {
    child: Child,
    pub buses: Vec<Bus>,
    pub http: SocketAddr,
    folder: TempDir,
}

/// A line with slaves 1 and up, and the port that leads to it.
pub struct Bus {
    pub line: LineSettings,
    pub plant: Plant,
    pub pty: Pty,
    pub address: SocketAddr,
}

/// What the gateway has used since it began, over all its threads.
pub struct Usage {
    pub cpu: Duration,
    pub wakeups: u64,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Modgate => "modgate",
            Self::Mbusd => "mbusd",
            Self::Relay => "modbus-relay",
            Self::Proxy => "modbus-proxy",
        }
    }

    pub fn serves_lines(self) -> bool {
        self != Self::Proxy
    }

    pub fn serves_network_devices(self) -> bool {
        matches!(self, Self::Modgate | Self::Proxy)
    }
}

impl Program {
    pub fn new(kind: Kind, path: &Path) -> Result<Self> {
        let path = path.canonicalize().map_err(|error| format!("--{} {}: {error}", kind.name(), path.display()))?;
        Ok(Self { kind, path })
    }

    /// A peer serves only the first bus.
    pub fn start(&self, baud: u32, buses: usize, slaves: u8) -> Result<Gateway> {
        self.start_with(baud, buses, slaves, "")
    }

    /// `more` is added to modgate's configuration.
    pub fn start_with(&self, baud: u32, buses: usize, slaves: u8, more: &str) -> Result<Gateway> {
        // One start at a time, and all its ports held at once, so that no port is given twice.
        static STARTING: Mutex<()> = Mutex::new(());
        let _turn = STARTING.lock();
        let ports = (0..=buses).map(|_| TcpListener::bind("127.0.0.1:0")).collect::<std::io::Result<Vec<_>>>()?;
        let http = ports[0].local_addr()?;
        let buses = ports[1..].iter().map(|port| Bus::new(baud, slaves, port.local_addr()?));
        let buses = buses.collect::<Result<Vec<Bus>>>()?;
        let text = match self.kind {
            Kind::Modgate => modgate(&buses, http) + more,
            Kind::Mbusd => mbusd(&buses[0]),
            Kind::Relay => relay(&buses[0], http),
            Kind::Proxy => return Err("it has no serial side".into()),
        };
        drop(ports);
        self.spawn(&text, buses[0].address, buses, http)
    }

    /// Starts it in front of a Modbus TCP device, and gives the address for clients. `keys` go into modgate's bus.
    pub fn start_before(&self, device: SocketAddr, keys: &str) -> Result<(Gateway, SocketAddr)> {
        let ports = [TcpListener::bind("127.0.0.1:0")?, TcpListener::bind("127.0.0.1:0")?];
        let (http, address) = (ports[0].local_addr()?, ports[1].local_addr()?);
        let text = match self.kind {
            Kind::Modgate => format!(
                "[http]\nbind = '{http}'\n[listener.port]\nbind = '{address}'\n\
                 [bus.device]\nconnect = '{device}'\nframing = 'tcp'\n{keys}\n"
            ),
            Kind::Proxy => format!(
                r#"{{"devices": [{{"modbus": {{"url": "{device}"}}, "listen": {{"bind": "{address}"}}}}],
                    "logging": {{"version": 1, "root": {{"level": "ERROR"}}}}}}"#
            ),
            Kind::Mbusd | Kind::Relay => return Err("it has only a serial side".into()),
        };
        drop(ports);
        Ok((self.spawn(&text, address, Vec::new(), http)?, address))
    }

    fn spawn(&self, configuration: &str, listener: SocketAddr, buses: Vec<Bus>, http: SocketAddr) -> Result<Gateway> {
        let (file, arguments) = match self.kind {
            Kind::Modgate => (MODGATE_FILE, "run --config"),
            Kind::Mbusd => ("mbusd.conf", "-d -L - -v 0 -c"),
            Kind::Relay => ("relay.yaml", "--config"),
            Kind::Proxy => ("proxy.json", "--config-file"),
        };
        let folder = TempDir::new()?;
        fs::write(folder.path().join(file), configuration)?;
        let log = File::create(folder.path().join("log"))?;
        let mut command = Command::new(&self.path);
        command.args(arguments.split(' ')).arg(file).current_dir(&folder).stdout(log.try_clone()?).stderr(log);
        let mut gateway = Gateway { child: command.spawn()?, buses, http, folder };
        gateway.await_listener(listener)?;
        Ok(gateway)
    }
}

impl Bus {
    pub fn new(baud: u32, slaves: u8, address: SocketAddr) -> Result<Self> {
        // Eleven bits, as the standard has it, in the form that every peer takes.
        let line = LineSettings { baud, format: CharFormat { data_bits: 8, parity: Parity::None, stop_bits: 2 } };
        let plant = Plant::new((1..=slaves).map(|address| (address, Slave::filled(address, "", 256))));
        Ok(Self { line, pty: Pty::open(plant.clone(), Options::new(Framing::Rtu, line))?, plant, address })
    }

    /// The shortest legal cycle of one read, in seconds: both frames and two silences.
    pub fn limit(&self, registers: u16) -> f64 {
        (self.line.duration(8 + 5 + 2 * usize::from(registers)) + 2 * self.line.t35()).as_secs_f64()
    }
}

impl Gateway {
    pub fn usage(&self) -> Result<Usage> {
        let mut usage = Usage { cpu: Duration::ZERO, wakeups: 0 };
        for task in fs::read_dir(self.proc_file("task"))? {
            let task = task?.path();
            usage.cpu += Duration::from_nanos(number_after(&task.join("schedstat"), "")?);
            usage.wakeups += number_after(&task.join("status"), "\nvoluntary_ctxt_switches:")?;
        }
        Ok(usage)
    }

    pub fn peak_mib(&self) -> Result<f64> {
        Ok(number_after(&self.proc_file("status"), "VmHWM:")? as f64 / 1024.0)
    }

    /// Its resident heap and stacks.
    pub fn anonymous_mib(&self) -> Result<f64> {
        Ok(number_after(&self.proc_file("status"), "RssAnon:")? as f64 / 1024.0)
    }

    /// What its main thread has used, which in modgate is that of the buses.
    pub fn main_thread_cpu(&self) -> Result<Duration> {
        Ok(Duration::from_nanos(number_after(&self.proc_file("schedstat"), "")?))
    }

    /// Gives modgate another `more` than it was started with, and waits until that is in force.
    pub fn reload(&self, more: &str) -> Result<()> {
        const DONE: &str = "reloaded the configuration";
        let earlier = self.log()?.matches(DONE).count();
        fs::write(self.folder.path().join(MODGATE_FILE), modgate(&self.buses, self.http) + more)?;
        kill_process(Pid::from_child(&self.child), Signal::HUP)?;
        self.await_log(DONE, earlier).map(drop)
    }

    /// Waits until its log has these words once more than `earlier` times, and gives the rest of that line.
    pub fn await_log(&self, words: &str, earlier: usize) -> Result<String> {
        let deadline = Instant::now() + Duration::from_secs(60);
        while Instant::now() < deadline {
            if let Some((rest, _)) = self.log()?.split(words).nth(earlier + 1).and_then(|rest| rest.split_once('\n')) {
                return Ok(rest.to_owned());
            }
            sleep(Duration::from_millis(2));
        }
        let log = self.log()?;
        Err(format!("it did not log {words:?} within a minute; its last line is {:?}", log.lines().last()).into())
    }

    fn log(&self) -> Result<String> {
        Ok(fs::read_to_string(self.folder.path().join("log"))?)
    }

    fn proc_file(&self, name: &str) -> PathBuf {
        format!("/proc/{}/{name}", self.child.id()).into()
    }

    fn await_listener(&mut self, address: SocketAddr) -> Result<()> {
        let deadline = Instant::now() + Duration::from_secs(10);
        while TcpStream::connect(address).is_err() {
            if self.child.try_wait()?.is_some() || Instant::now() > deadline {
                return Err(format!("it did not start: {}", self.log()?).into());
            }
            sleep(Duration::from_millis(20));
        }
        // Its other listeners and its ports may come a moment later.
        sleep(Duration::from_millis(200));
        Ok(())
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

fn number_after(file: &Path, key: &str) -> Result<u64> {
    let text = fs::read_to_string(file)?;
    let number = text.split_once(key).and_then(|(_, rest)| rest.split_whitespace().next()?.parse().ok());
    number.ok_or_else(|| format!("no {key:?} in {}", file.display()).into())
}

/// modgate's configuration. The deadline lets 1,000 connections take their turns on one bus.
fn modgate(buses: &[Bus], http: SocketAddr) -> String {
    let bus = |(number, Bus { line: LineSettings { baud, format }, pty, address, .. }): (usize, &Bus)| {
        format!(
            "[listener.port{number}]\nbind = '{address}'\nbuses = ['line{number}']\nmax_connections = 2000\n\
             deadline = '60s'\n[bus.line{number}]\ndevice = {:?}\nbaud = {baud}\nformat = '{format}'\n\
             timeout = '{TIMEOUT_MS}ms'\nretries = {RETRIES}\n",
            pty.path()
        )
    };
    format!("[http]\nbind = '{http}'\n{}", buses.iter().enumerate().map(bus).collect::<String>())
}

/// mbusd's configuration, with the shortest pause that, after the two characters which mbusd adds, still keeps t3.5.
fn mbusd(Bus { line, pty, address, .. }: &Bus) -> String {
    let pause = line.t35().saturating_sub(line.duration(2)).as_micros().div_ceil(1000).max(1);
    format!(
        "device = {}\nspeed = {}\nmode = {}\naddress = {}\nport = {}\nretries = {RETRIES}\nwait = {TIMEOUT_MS}\n\
         pause = {pause}\n",
        pty.path().display(),
        line.baud,
        line.format,
        address.ip(),
        address.port()
    )
}

/// modbus-relay's configuration. It has no retries, and gives up after three of its `serial_timeout`.
fn relay(Bus { line, pty, address, .. }: &Bus, http: SocketAddr) -> String {
    format!(
        "tcp: {{bind_addr: 127.0.0.1, bind_port: {}, keep_alive: 60s}}
rtu: {{device: {}, baud_rate: {}, data_bits: 8, parity: none, stop_bits: two, flush_after_write: false, rts_type: none,
  rts_delay_us: 0, max_frame_size: 256, transaction_timeout: 5s, serial_timeout: {}ms}}
http: {{enabled: true, bind_addr: 127.0.0.1, bind_port: {}, metrics_enabled: true}}
logging: {{log_dir: logs, trace_frames: false, level: error, format: pretty, include_location: false,
  thread_ids: false, thread_names: false}}
connection: {{max_connections: 100, per_ip_limits: 100, idle_timeout: 60s, error_timeout: 300s, connect_timeout: 5s,
  backoff: {{initial_interval: 100ms, max_interval: 30s, multiplier: 2.0, max_retries: 5}}}}
",
        address.port(),
        pty.path().display(),
        line.baud,
        TIMEOUT_MS / 3,
        http.port()
    )
}
