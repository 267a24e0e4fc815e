use std::future::poll_fn;
use std::pin::pin;
use std::time::{Duration, Instant};

use modgate::link::Timer;

use crate::within_timeout;

const HOUR: Duration = Duration::from_secs(3600);

async fn start_and_cancel(timer: &mut Timer, instant: Instant) {
    tokio::select! { biased; () = timer.sleep_until(instant) => {}, () = async {} => {} }
}

#[tokio::test]
async fn it_never_ends_early() {
    let mut timer = Timer::new().unwrap();
    for micros in (0..2000).step_by(37) {
        let instant = Instant::now() + Duration::from_micros(micros);
        within_timeout(timer.sleep_until(instant)).await;
        assert!(Instant::now() >= instant);
    }
}

#[tokio::test]
async fn a_cancelled_sleep_can_be_resumed_or_moved_forward() {
    let mut timer = Timer::new().unwrap();
    start_and_cancel(&mut timer, Instant::now() + HOUR).await;
    let instant = Instant::now() + Duration::from_millis(20);
    start_and_cancel(&mut timer, instant).await;
    within_timeout(timer.sleep_until(instant)).await;
    assert!(Instant::now() >= instant);
}

#[tokio::test]
async fn an_expiry_that_nobody_waited_for_neither_ends_the_next_sleep_nor_makes_it_spin() {
    let mut timer = Timer::new().unwrap();
    start_and_cancel(&mut timer, Instant::now() + Duration::from_millis(1)).await;
    tokio::time::sleep(Duration::from_millis(5)).await;
    let (instant, mut polls) = (Instant::now() + Duration::from_millis(50), 0);
    let mut sleep = pin!(timer.sleep_until(instant));
    within_timeout(poll_fn(|context| {
        polls += 1;
        sleep.as_mut().poll(context)
    }))
    .await;
    assert!(Instant::now() >= instant);
    assert!(polls <= 3, "polled {polls} times");
}
