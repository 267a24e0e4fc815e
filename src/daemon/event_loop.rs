//! The task that steps the gateway, and the handle through which the daemon's other tasks reach it.

use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, mpsc};
use std::time::Instant;

use tokio::sync::Notify;
use tokio::task::coop::unconstrained;

use super::machine::Machine;
use super::timer::WakeTimer;
use super::wakeups::Wakeups;
use crate::gateway::Gateway;
use crate::observe::{Observer, Reporter, TaskGuard};

#[derive(Clone)]
pub struct EventLoop(Arc<Shared>);

struct Shared {
    /// All who lock it are on one thread, and none waits while it holds it.
    state: Mutex<State>,
    wakeups: Arc<Wakeups>,
    stepped: Notify,
    /// The watchdog's, which is dropped at the next step.
    ping: Mutex<Option<mpsc::Sender<()>>>,
}

struct State {
    gateway: Gateway,
    machine: Machine,
}

impl EventLoop {
    /// It runs until the gateway has stopped.
    pub fn spawn(observer: &Observer) -> io::Result<Self> {
        let wakeups = Arc::new(Wakeups::default());
        let machine = Machine::new(Reporter::new(observer.clone()), wakeups.clone());
        let state = Mutex::new(State { gateway: Gateway::default(), machine });
        let event_loop = Self(Arc::new(Shared { state, wakeups, stepped: Notify::new(), ping: Mutex::default() }));
        tokio::spawn(event_loop.clone().run(WakeTimer::new()?, observer.task("the gateway".into())));
        Ok(event_loop)
    }

    /// A step follows.
    pub fn change<T>(&self, change: impl FnOnce(&mut Gateway, &mut Machine) -> T) -> T {
        self.0.wakeups.signal();
        let state = &mut *lock(&self.0.state);
        change(&mut state.gateway, &mut state.machine)
    }

    pub async fn wait_until(&self, holds: impl Fn(&Gateway) -> bool) {
        while !holds(&lock(&self.0.state).gateway) {
            self.0.stepped.notified().await;
        }
    }

    /// From any thread. The receiver is disconnected at the next step.
    pub fn ping(&self) -> mpsc::Receiver<()> {
        let (ping, answer) = mpsc::channel();
        *lock(&self.0.ping) = Some(ping);
        self.0.wakeups.signal();
        answer
    }

    async fn run(self, mut timer: WakeTimer, guard: TaskGuard) {
        // The runtime's budget would make a socket look empty when it is not. The gateway has a budget of its own.
        while let Some(wake) = unconstrained(async { self.step() }).await {
            if wake.is_some_and(|wake| wake <= Instant::now()) {
                // The runtime looks for new events meanwhile.
                tokio::task::yield_now().await;
                continue;
            }
            tokio::select! {
                biased;
                () = self.0.wakeups.signalled() => {}
                () = timer.sleep_until(wake) => {}
            }
        }
        guard.finish();
    }

    /// Returns when the next step is due, or `None` once the gateway has stopped.
    fn step(&self) -> Option<Option<Instant>> {
        let State { gateway, machine } = &mut *lock(&self.0.state);
        self.0.wakeups.drain(|task| gateway.wake(task));
        gateway.step(machine);
        lock(&self.0.ping).take();
        self.0.stepped.notify_waiters();
        (!gateway.has_stopped()).then(|| if gateway.has_work() { Some(Instant::now()) } else { gateway.next_wake() })
    }
}

/// A panic ends the daemon, so no lock is ever found poisoned.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
