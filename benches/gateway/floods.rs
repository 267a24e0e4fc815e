//! What a serial bus keeps of its rate while another listener is flooded, on loopback.

use std::net::SocketAddr;
use std::thread;
use std::time::Duration;

use modgate::protocol::Framing;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket};
use tokio::runtime::Builder;
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tokio::time::{interval, timeout};

use crate::Result;
use crate::gateway::{Gateway, Program};
use crate::load::Load;
use crate::scenarios::{FAST, Measured, in_turn, measured, median};

const DATAGRAM_SIZE: usize = 1400;
/// With that size, 4.5 Mbit/s.
const DATAGRAM_GAP: Duration = Duration::from_micros(2490);
const CONNECTIONS: usize = 250;
/// A flood ends with its measurement, and after this long whatever happens.
const LONGEST_FLOOD: Duration = Duration::from_secs(30);
/// The only unit of the flooded listener, which is `read_only`. No slave has it.
const UNIT: u8 = 200;
const WRITE: [u8; 5] = [6, 0, 0, 0, 1];
const REFUSAL: [u8; 2] = [0x86, 1];

#[derive(Clone, Copy)]
pub enum Flood {
    /// Random bytes, at a listener for RTU over UDP.
    Noise,
    /// Datagrams that are packed with refused requests.
    Datagrams,
    /// Each connection sends so many refused requests at once, and waits for their replies.
    Connections { at_once: usize },
}

/// In percent: with the flood at the same gateway, and with it at a second one, which shows what the machine loses.
pub fn share_kept(program: &Program, flood: Flood) -> Result<Measured> {
    let listener = flood.listener();
    let (gateway, other) = (program.start_with(FAST, 1, 8, &listener)?, program.start_with(FAST, 1, 8, &listener)?);
    let mut load = Load::new(&gateway)?;
    load.client(0, in_turn(8))?;
    let alone = rate(&mut load)?;
    let beside = flood.during(&other, || rate(&mut load))?;
    drop(other);
    let flooded = flood.during(&gateway, || rate(&mut load))?;
    measured(&load, &[100.0 * flooded / alone, 100.0 * beside / alone])
}

fn rate(load: &mut Load) -> Result<f64> {
    load.run(0.5)?;
    median(|| Ok(load.run(1.0)?.rate(0)))
}

impl Flood {
    fn listener(self) -> String {
        let kind = match self {
            Self::Noise => "transport = 'udp'\nframing = 'rtu'\n",
            Self::Datagrams => "transport = 'udp'\n",
            Self::Connections { .. } => "",
        };
        format!("[listener.flooded]\nbind = '127.0.0.1:0'\nunits = {UNIT}\nread_only = true\n{kind}")
    }

    /// Fails if the flood did not last for all of `measure`.
    fn during(self, target: &Gateway, measure: impl FnOnce() -> Result<f64>) -> Result<f64> {
        let address = target.await_log("listener flooded: listening on ", 0)?.parse()?;
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let (stop, stopped) = oneshot::channel::<()>();
        let flooding = thread::spawn(move || {
            runtime.block_on(async {
                tokio::select! {
                    _ = stopped => Ok(()),
                    ended = timeout(LONGEST_FLOOD, self.send(address)) => ended?,
                }
            })
        });
        let figure = measure();
        drop(stop);
        flooding.join().map_err(|_| "it panicked")?.map_err(|error| format!("the flood ended early: {error}"))?;
        figure
    }

    /// Ends only with an error.
    async fn send(self, address: SocketAddr) -> Result<()> {
        match self {
            Self::Noise => {
                let mut random = fastrand::Rng::with_seed(1);
                send_datagrams(address, || (0..DATAGRAM_SIZE).map(|_| random.u8(..)).collect()).await
            }
            Self::Datagrams => {
                let packed = frames(&WRITE, DATAGRAM_SIZE / frames(&WRITE, 1).len());
                send_datagrams(address, || packed.clone()).await
            }
            Self::Connections { at_once } => {
                let mut connections: JoinSet<_> = (0..CONNECTIONS).map(|_| send_requests(address, at_once)).collect();
                connections.join_next().await.ok_or("there is no connection")??
            }
        }
    }
}

/// Each has a transaction id of its own.
fn frames(pdu: &[u8], count: usize) -> Vec<u8> {
    (0..count).flat_map(|id| Framing::Mbap.encode(id as u16, UNIT, pdu)).collect()
}

/// The socket is connected, so sending fails if nobody listens.
async fn send_datagrams(address: SocketAddr, mut next: impl FnMut() -> Vec<u8>) -> Result<()> {
    let socket = UdpSocket::bind("127.0.0.1:0").await?;
    socket.connect(address).await?;
    let mut ticks = interval(DATAGRAM_GAP);
    loop {
        ticks.tick().await;
        socket.send(&next()).await?;
    }
}

async fn send_requests(address: SocketAddr, at_once: usize) -> Result<()> {
    let mut stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    let (requests, refusals) = (frames(&WRITE, at_once), frames(&REFUSAL, at_once));
    let mut replies = vec![0; refusals.len()];
    loop {
        stream.write_all(&requests).await?;
        stream.read_exact(&mut replies).await?;
        if replies != refusals {
            return Err("a write was not refused with exception 01".into());
        }
    }
}
