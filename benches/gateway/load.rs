//! Clients that each keep one read open and check every value, and a gateway's figures under that load.

use std::net::SocketAddr;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::{Duration, Instant};

use modgate::protocol::{Framing, pdu};
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::runtime::{Builder, Runtime};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::Result;
use crate::gateway::Gateway;

/// A read of holding registers.
#[derive(Clone, Copy)]
pub struct Read {
    pub unit: u8,
    pub start: u16,
    pub count: u16,
    /// How long the client waits after the reply to its previous read.
    pub after: Duration,
}

/// A reply with the right values. Exceptions are not counted.
pub struct Answer {
    pub bus: usize,
    pub read: Read,
    pub at: Instant,
    pub wait: Duration,
}

/// The clients run only during [`Load::run`].
pub struct Load<'a> {
    gateway: &'a Gateway,
    tasks: JoinSet<Result<()>>,
    runtime: Runtime,
    answer_sender: Sender<Answer>,
    answers: Receiver<Answer>,
    /// Requests on the lines so far, and those of them that followed less than t3.5 of silence.
    pub requests: u64,
    pub cut_short: u64,
}

pub struct Span {
    pub seconds: f64,
    pub answers: Vec<Answer>,
    /// For each bus: the seconds by which the simulation was late, and the addresses last asked.
    pub lateness: Vec<f64>,
    pub asked: Vec<Vec<u8>>,
    pub cpu: Duration,
    pub wakeups: u64,
}

impl Read {
    pub fn new(unit: usize, start: usize, count: u16) -> Self {
        Self { unit: unit as u8, start: start as u16, count, after: Duration::ZERO }
    }

    pub fn request(self) -> Vec<u8> {
        [&[3][..], &self.start.to_be_bytes(), &self.count.to_be_bytes()].concat()
    }

    pub fn reply(self) -> Vec<u8> {
        let values =
            (self.start..self.start + self.count).flat_map(|at| (u16::from(self.unit) * 100 + at).to_be_bytes());
        [3, 2 * self.count as u8].into_iter().chain(values).collect()
    }
}

impl<'a> Load<'a> {
    pub fn new(gateway: &'a Gateway) -> Result<Self> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        let (answer_sender, answers) = channel();
        Ok(Self { gateway, tasks: JoinSet::new(), runtime, answer_sender, answers, requests: 0, cut_short: 0 })
    }

    /// Adds a connection, which asks for `read(0)`, `read(1)` and so on.
    pub fn client(&mut self, bus: usize, read: impl Fn(usize) -> Read + Send + 'static) -> Result<()> {
        let stream = self.runtime.block_on(TcpStream::connect(self.gateway.buses[bus].address))?;
        stream.set_nodelay(true)?;
        self.tasks.spawn_on(poll(stream, bus, read, self.answer_sender.clone()), self.runtime.handle());
        Ok(())
    }

    pub fn scrape_every_second(&mut self) {
        self.tasks.spawn_on(scrape(self.gateway.http), self.runtime.handle());
    }

    pub fn run(&mut self, seconds: f64) -> Result<Span> {
        let (before, began) = (self.gateway.usage()?, Instant::now());
        let failure = async { timeout(Duration::from_secs_f64(seconds), self.tasks.join_next()).await };
        if let Ok(Some(ended)) = self.runtime.block_on(failure) {
            ended??;
        }
        let (seconds, after) = (began.elapsed().as_secs_f64(), self.gateway.usage()?);
        let records: Vec<_> = self.gateway.buses.iter().map(|bus| bus.pty.line.take_record()).collect();
        self.requests += records.iter().map(|record| record.requests).sum::<u64>();
        self.cut_short += records.iter().map(|record| record.cut_short).sum::<u64>();
        Ok(Span {
            seconds,
            answers: self.answers.try_iter().collect(),
            lateness: records.iter().map(|record| record.lateness.as_secs_f64()).collect(),
            asked: records.iter().map(|record| record.recent.iter().map(|heard| heard.address).collect()).collect(),
            cpu: after.cpu.saturating_sub(before.cpu),
            wakeups: after.wakeups.saturating_sub(before.wakeups),
        })
    }
}

impl Span {
    /// Answers a second on a bus, with the simulation's own lateness taken out of the time.
    pub fn rate(&self, bus: usize) -> f64 {
        self.answers.iter().filter(|answer| answer.bus == bus).count() as f64 / (self.seconds - self.lateness[bus])
    }

    /// As [`Span::rate`], for answers that come steadily in batches. It runs from one answer to another, so that the
    /// parts of cycles at the span's ends do not count.
    pub fn steady_rate(&self, bus: usize, batch: usize) -> Result<f64> {
        let times: Vec<_> = self.answers.iter().filter(|answer| answer.bus == bus).map(|answer| answer.at).collect();
        let count = times.len().saturating_sub(1) / batch * batch;
        if count == 0 {
            return Err("too few answers".into());
        }
        Ok(count as f64 / ((times[count] - times[0]).as_secs_f64() * (1.0 - self.lateness[bus] / self.seconds)))
    }

    pub fn per_answer(&self, total: f64) -> Result<f64> {
        if self.answers.is_empty() { Err("no answers".into()) } else { Ok(total / self.answers.len() as f64) }
    }
}

pub async fn poll(stream: TcpStream, bus: usize, read: impl Fn(usize) -> Read, answers: Sender<Answer>) -> Result<()> {
    let mut stream = BufReader::with_capacity(512, stream);
    for turn in 0.. {
        let read = read(turn);
        if !read.after.is_zero() {
            sleep(read.after).await;
        }
        let (began, mut reply) = (Instant::now(), vec![0; 6]);
        stream.write_all(&Framing::Mbap.encode(turn as u16, read.unit, &read.request())).await?;
        stream.read_exact(&mut reply).await.map_err(|_| "it closed a connection")?;
        reply.resize(6 + usize::from(pdu::word(&reply, 4).unwrap_or(0)), 0);
        stream.read_exact(&mut reply[6..]).await?;
        if reply == Framing::Mbap.encode(turn as u16, read.unit, &read.reply()) {
            answers.send(Answer { bus, read, at: Instant::now(), wait: began.elapsed() })?;
        } else if reply.get(7) != Some(&0x83) {
            return Err("it gave a wrong answer".into());
        }
    }
    Ok(())
}

async fn scrape(http: SocketAddr) -> Result<()> {
    let mut ticks = tokio::time::interval(Duration::from_secs(1));
    loop {
        ticks.tick().await;
        let (mut stream, mut page) = (TcpStream::connect(http).await?, Vec::new());
        stream.write_all(b"GET /metrics HTTP/1.1\r\nHost: 127.0.0.1\r\nConnection: close\r\n\r\n").await?;
        stream.read_to_end(&mut page).await?;
        if !page.starts_with(b"HTTP/1.1 200") {
            return Err("a scrape failed".into());
        }
    }
}
