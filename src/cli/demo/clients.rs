//! The demo's own clients. Between them they move every metric that a pseudo-terminal can.

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::net::TcpSocket;
use tokio::sync::RwLock;
use tokio::task::JoinSet;
use tokio::time::{Instant, Interval, MissedTickBehavior, interval, sleep, timeout};
use tokio_modbus::client::{Client, Context, tcp};
use tokio_modbus::{ExceptionCode, Request, Response, Slave};

use crate::protocol::Unit;
use crate::sim::demo::{CLOCK, DAMAGING, DEAD, HEALTHY, SIZE, SLOW, TANK};

/// One client. None of them writes to [`HEALTHY`], which is left for the user to try.
#[derive(Clone, Copy)]
struct Poller {
    unit: u8,
    millis: u64,
    request: fn(turn: u16) -> Request<'static>,
    stays_connected: bool,
    /// How many requests it makes in a row each time.
    sweep: u16,
}

const fn poller(unit: u8, millis: u64, request: fn(u16) -> Request<'static>) -> Poller {
    Poller { unit, millis, request, stays_connected: true, sweep: 1 }
}

/// So many of the tank's registers are read one at a time, as Home Assistant would.
pub const SWEEP: u16 = 12;

const PANEL: Poller = poller(HEALTHY, 500, |_| Request::ReadHoldingRegisters(0, 10));
const POLLERS: [Poller; 11] = [
    // While the first panel's read is on the wire, the other two wait together and share one.
    PANEL,
    PANEL,
    PANEL,
    poller(SLOW, 610, |_| Request::ReadInputRegisters(0, 4)),
    poller(DAMAGING, 330, |_| Request::ReadInputRegisters(0, 2)),
    poller(DEAD, 700, |_| Request::ReadInputRegisters(0, 2)),
    poller(TANK, 290, |_| Request::ReadInputRegisters(0, 2)),
    poller(TANK, 3100, |_| Request::ReadHoldingRegisters(SIZE, 1)),
    Poller { sweep: SWEEP, ..poller(TANK, 2000, |turn| Request::ReadHoldingRegisters(turn % SWEEP, 1)) },
    poller(Unit::BROADCAST.0, 4300, |turn| Request::WriteSingleRegister(CLOCK, turn)),
    Poller { stays_connected: false, ..poller(DAMAGING, 1900, |turn| Request::WriteSingleCoil(0, turn % 2 == 0)) },
];

/// What the clients have had from one unit.
#[derive(Clone, Copy, Default)]
pub struct UnitCounts {
    pub answered: u64,
    /// The slave's own.
    pub exceptions: u64,
    pub unanswered: u64,
    /// Of the last register read: how long it took, and the first value.
    pub last: Option<(Duration, u16)>,
}

#[derive(Clone, Default)]
struct CountsByUnit(Arc<Mutex<BTreeMap<u8, UnitCounts>>>);

/// They stop when this is dropped.
pub struct Clients {
    counts: CountsByUnit,
    /// Each client holds it for reading while it has a request open.
    asking: Arc<RwLock<()>>,
    _tasks: JoinSet<()>,
}

impl Clients {
    pub fn start(gateway: SocketAddr) -> Self {
        let (counts, mut tasks) = (CountsByUnit::default(), JoinSet::new());
        let asking = Arc::<RwLock<()>>::default();
        for poller in POLLERS {
            tasks.spawn(poller.run(gateway, counts.clone(), asking.clone()));
        }
        tasks.spawn(connect_from_refused_address(gateway));
        Self { counts, asking, _tasks: tasks }
    }

    /// Lets the open requests end first, so that the gateway's stop refuses none.
    pub async fn stop(self) {
        let _ = timeout(Duration::from_secs(1), self.asking.write()).await;
    }

    pub fn unit_counts(&self, unit: u8) -> UnitCounts {
        self.counts.lock().get(&unit).copied().unwrap_or_default()
    }
}

impl Poller {
    async fn run(self, gateway: SocketAddr, counts: CountsByUnit, asking: Arc<RwLock<()>>) {
        // They do not all start at once, which would keep the user's first request waiting.
        sleep(Duration::from_millis(self.millis % 500)).await;
        let mut ticks = every(Duration::from_millis(self.millis));
        let mut kept: Option<Context> = None;
        for turn in (0..=u16::MAX).cycle() {
            if turn % self.sweep == 0 {
                ticks.tick().await;
            }
            let _asking = asking.read().await;
            let began = Instant::now();
            let exchange = async {
                let mut connection = match kept.take() {
                    Some(connection) => connection,
                    None => tcp::connect_slave(gateway, Slave(self.unit)).await.ok()?,
                };
                let answer = connection.call((self.request)(turn)).await.ok()?;
                kept = self.stays_connected.then_some(connection);
                Some(answer)
            };
            let answer = exchange.await;
            counts.lock().entry(self.unit).or_default().count(answer, began.elapsed());
        }
    }
}

impl UnitCounts {
    fn count(&mut self, answer: Option<Result<Response, ExceptionCode>>, took: Duration) {
        use ExceptionCode::{GatewayPathUnavailable, GatewayTargetDevice, ServerDeviceBusy};
        match answer {
            None | Some(Err(GatewayPathUnavailable | GatewayTargetDevice | ServerDeviceBusy)) => self.unanswered += 1,
            Some(Err(_)) => self.exceptions += 1,
            Some(Ok(response)) => {
                self.answered += 1;
                if let Response::ReadHoldingRegisters(values) | Response::ReadInputRegisters(values) = response {
                    self.last = values.first().map(|value| (took, *value));
                }
            }
        }
    }
}

impl CountsByUnit {
    fn lock(&self) -> MutexGuard<'_, BTreeMap<u8, UnitCounts>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Connects from a loopback address that the listener does not allow, and is turned away.
async fn connect_from_refused_address(gateway: SocketAddr) {
    let mut ticks = every(Duration::from_secs(10));
    loop {
        ticks.tick().await;
        let Ok(socket) = TcpSocket::new_v4() else { continue };
        if socket.bind((Ipv4Addr::new(127, 0, 0, 2), 0).into()).is_ok() {
            let _ = socket.connect(gateway).await;
        }
    }
}

fn every(period: Duration) -> Interval {
    let mut ticks = interval(period);
    // Skipping keeps the panels in step with each other.
    ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
    ticks
}
