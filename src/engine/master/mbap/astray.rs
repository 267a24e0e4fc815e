//! Notices a connection that has gone astray: frames come, and none answers a request.

/// This many requests in a row must have timed out...
const LEAST_REQUESTS: u32 = 3;
/// ...and this many attempts must have heard a frame. A single one may be a duplicate, beside a dead unit.
const LEAST_WITH_FRAMES: u32 = 2;

#[derive(Debug, Default)]
pub(super) struct AstrayDetector {
    requests: u32,
    attempts_with_frames: u32,
    /// A frame has come since the last timeout.
    has_frame: bool,
}

impl AstrayDetector {
    /// A frame has shown that the connection is sound, or the connection is a new one.
    pub fn reset(&mut self) {
        *self = Self::default();
    }

    pub fn note_useless_frame(&mut self) {
        self.has_frame = true;
    }

    pub fn note_timeout(&mut self, is_retry: bool) {
        let had_frame = std::mem::take(&mut self.has_frame);
        self.requests = self.requests.saturating_add((!is_retry).into());
        self.attempts_with_frames = self.attempts_with_frames.saturating_add(had_frame.into());
    }

    pub fn is_astray(&self) -> bool {
        self.requests >= LEAST_REQUESTS && self.attempts_with_frames >= LEAST_WITH_FRAMES
    }
}
