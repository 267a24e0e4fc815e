//! Modbus TCP to Modbus TCP: what clients get through a gateway, against what they get from the device itself.

use std::net::SocketAddr;
use std::sync::mpsc::channel;
use std::time::Duration;

use modgate::protocol::{Framing, pdu};
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until, timeout};

use crate::Result;
use crate::gateway::Program;
use crate::load::{Read, poll};
use crate::scenarios::{Measured, REGISTERS};

const ROUND: Duration = Duration::from_secs(1);
const ROUNDS: usize = 5;

/// A device that works on all its requests at once. It runs on a thread of its own until it is dropped.
pub struct Device {
    pub address: SocketAddr,
    _stop: oneshot::Sender<()>,
}

struct Round {
    rate: f64,
    median_wait: Duration,
}

/// The share of the direct rate in percent, and the added latency in microseconds. Each is the median of five pairs of
/// rounds, one direct and one through the gateway.
pub fn against_direct(program: &Program, clients: usize, think: Duration, keys: &str) -> Result<Measured> {
    let device = Device::start(think)?;
    let (_gateway, address) = program.start_before(device.address, keys)?;
    let (mut shares, mut delays) = (Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        let (direct, through) = (round(device.address, clients)?, round(address, clients)?);
        shares.push(100.0 * through.rate / direct.rate);
        delays.push(1e6 * (through.median_wait.as_secs_f64() - direct.median_wait.as_secs_f64()));
    }
    let middle = |mut values: Vec<f64>| *values.select_nth_unstable_by(ROUNDS / 2, f64::total_cmp).1;
    Ok(Measured { values: vec![middle(shares), middle(delays)], requests: 0, cut_short: 0 })
}

/// No two clients read the same registers, so nothing is shared.
fn round(address: SocketAddr, clients: usize) -> Result<Round> {
    let (sender, answers) = channel();
    let began = Instant::now().into_std();
    runtime()?.block_on(async {
        let mut tasks = JoinSet::new();
        for client in 0..clients {
            let stream = TcpStream::connect(address).await?;
            stream.set_nodelay(true)?;
            tasks.spawn(poll(stream, 0, move |_| Read::new(1, client, REGISTERS), sender.clone()));
        }
        if let Ok(Some(ended)) = timeout(ROUND, tasks.join_next()).await {
            ended??;
        }
        Result::Ok(())
    })?;
    let answers: Vec<_> = answers.try_iter().collect();
    let seconds = (answers.last().ok_or("no answers")?.at - began).as_secs_f64();
    let mut waits: Vec<Duration> = answers.iter().map(|answer| answer.wait).collect();
    Ok(Round { rate: answers.len() as f64 / seconds, median_wait: *waits.select_nth_unstable(answers.len() / 2).1 })
}

fn runtime() -> Result<Runtime> {
    Ok(Builder::new_current_thread().enable_all().build()?)
}

impl Device {
    pub fn start(think: Duration) -> Result<Self> {
        let runtime = runtime()?;
        let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0"))?;
        let (address, (stop, stopped)) = (listener.local_addr()?, oneshot::channel());
        runtime.spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(serve(stream, think));
            }
        });
        std::thread::spawn(move || runtime.block_on(stopped));
        Ok(Self { address, _stop: stop })
    }
}

/// Ends when the connection does.
async fn serve(stream: TcpStream, think: Duration) -> Result<()> {
    stream.set_nodelay(true)?;
    let (reader, mut writer) = stream.into_split();
    let (replies, mut pending) = mpsc::channel::<(Instant, Vec<u8>)>(256);
    tokio::spawn(async move {
        while let Some((due, reply)) = pending.recv().await {
            if !think.is_zero() {
                sleep_until(due).await;
            }
            writer.write_all(&reply).await?;
        }
        Result::Ok(())
    });
    let (mut reader, mut request) = (BufReader::new(reader), [0; 12]);
    loop {
        reader.read_exact(&mut request).await?;
        let [id, start, count] = [0, 8, 10].map(|at| pdu::word(&request, at).unwrap_or(0));
        let reply = Read::new(request[6].into(), start.into(), count).reply();
        replies.send((Instant::now() + think, Framing::Mbap.encode(id, request[6], &reply).to_vec())).await?;
    }
}
