//! Closes a port whose driver has kept its output.
//!
//! usb-serial and cdc-acm ignore TCOFLUSH. Closing then waits up to 30 s for the queue to empty, and an adapter that
//! recovers meanwhile sends a request that was given up. Only root may shorten that wait, but a signal ends it, and
//! the driver then drops the queue.
#![allow(unsafe_code)]

use std::ffi::c_int;
use std::os::fd::OwnedFd;
use std::os::unix::thread::JoinHandleExt;
use std::sync::{Arc, Once};
use std::thread;
use std::time::Duration;

/// It is ignored by default, and modgate has no other use for it.
const SIGNAL: c_int = libc::SIGURG;
/// A signal that comes before the wait has begun is lost, so it is repeated.
const INTERVAL: Duration = Duration::from_millis(2);
const MOST_SIGNALS: usize = 500;

/// When it is dropped, it closes the descriptor that it was given without waiting for its output. That takes effect
/// if no other reference is left.
#[derive(Default)]
pub struct AbruptClose(Option<Arc<OwnedFd>>);

impl AbruptClose {
    pub fn of(fd: Arc<OwnedFd>) -> Self {
        Self(Some(fd))
    }
}

impl Drop for AbruptClose {
    fn drop(&mut self) {
        let Some(fd) = self.0.take() else { return };
        install_handler();
        // If no thread can be started, the descriptor is closed here in the usual way.
        let Ok(closing) = thread::Builder::new().name("close".into()).spawn(move || drop(fd)) else { return };
        for _ in 0..MOST_SIGNALS {
            thread::sleep(INTERVAL);
            if closing.is_finished() {
                break;
            }
            // SAFETY: the thread has been neither joined nor detached, so its id is valid.
            unsafe { libc::pthread_kill(closing.as_pthread_t() as libc::pthread_t, SIGNAL) };
        }
        // The port is not free before then. The thread cannot panic.
        let _ = closing.join();
    }
}

/// An ignored signal interrupts nothing.
fn install_handler() {
    extern "C" fn do_nothing(_: c_int) {}
    static INSTALLED: Once = Once::new();
    INSTALLED.call_once(|| {
        // SAFETY: a handler that does nothing is safe at any moment.
        unsafe { libc::signal(SIGNAL, do_nothing as extern "C" fn(c_int) as libc::sighandler_t) };
    });
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::net::{TcpListener, TcpStream};
    use std::time::Instant;

    use super::*;

    /// A lingering socket stands for the adapter: its close, too, waits for stuck output until a signal comes.
    #[test]
    fn closing_does_not_wait_for_output_that_is_stuck() {
        let wait = Duration::from_secs(30);
        let peer = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut stuck = TcpStream::connect(peer.local_addr().unwrap()).unwrap();
        stuck.set_nonblocking(true).unwrap();
        while stuck.write(&[0; 65536]).is_ok() {}
        socket2::SockRef::from(&stuck).set_linger(Some(wait)).unwrap();
        let began = Instant::now();
        drop(AbruptClose::of(Arc::new(stuck.into())));
        assert!(began.elapsed() < wait / 2);
    }
}
