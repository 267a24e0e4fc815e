//! The requests that one slave keeps refusing or ignoring.

use std::time::Instant;

use super::tally::WINDOW_SPAN;
use crate::protocol::function::code::{WRITE_SINGLE_COIL, WRITE_SINGLE_REGISTER};

const MOST_REQUESTS: usize = 8;

/// It is empty while all is well, and then costs nothing.
#[derive(Clone, Default)]
pub struct FailingRequests {
    requests: Vec<FailingRequest>,
    last_refusal: Option<Box<FailingRequest>>,
}

#[derive(Clone)]
pub struct FailingRequest {
    /// As it was last sent.
    pub request: Vec<u8>,
    /// With none, it had no reply.
    pub exception: Option<u8>,
    /// Attempts that have ended so since it last succeeded.
    pub in_a_row: u64,
    /// How often it has failed again after the slave had served another request.
    pub relapses: u64,
    pub last: Instant,
    has_served_another: bool,
}

impl FailingRequests {
    pub fn recent(&self, now: Instant) -> impl Iterator<Item = &FailingRequest> {
        self.requests.iter().filter(move |failing| now < failing.last + WINDOW_SPAN)
    }

    /// The last request that got an exception, even if it has succeeded since.
    pub fn last_refusal(&self, now: Instant) -> Option<&FailingRequest> {
        self.last_refusal.as_deref().filter(|refusal| now < refusal.last + WINDOW_SPAN)
    }

    pub(super) fn succeeded(&mut self, request: &[u8]) {
        self.requests.retain_mut(|failing| {
            failing.has_served_another = true;
            target(&failing.request) != target(request)
        });
    }

    pub(super) fn failed(&mut self, now: Instant, request: &[u8], exception: Option<u8>) {
        self.requests.retain(|failing| now < failing.last + WINDOW_SPAN);
        let known = self.requests.iter().position(|failing| target(&failing.request) == target(request));
        // Of those that have failed least, the newest gives way, so that in a long list the first ones add up.
        let least = || (0..self.requests.len()).rev().min_by_key(|index| self.requests[*index].in_a_row);
        let earlier = known
            .or_else(|| least().filter(|_| self.requests.len() == MOST_REQUESTS))
            .map(|at| self.requests.remove(at));
        let (in_a_row, relapses) = match earlier.filter(|earlier| known.is_some() && earlier.exception == exception) {
            Some(earlier) => (earlier.in_a_row + 1, earlier.relapses + u64::from(earlier.has_served_another)),
            None => (1, 0),
        };
        let request = request.to_vec();
        let failing = FailingRequest { request, exception, in_a_row, relapses, last: now, has_served_another: false };
        if exception.is_some() {
            self.last_refusal = Some(Box::new(failing.clone()));
        }
        self.requests.push(failing);
    }
}

/// The function, the address and the quantity, without any values.
fn target(request: &[u8]) -> &[u8] {
    let size = if matches!(request, [WRITE_SINGLE_COIL | WRITE_SINGLE_REGISTER, ..]) { 3 } else { 5 };
    &request[..size.min(request.len())]
}
