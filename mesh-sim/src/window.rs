//! The sender of a saturating flow: TCP Reno's window, without its retransmissions.

use std::time::Duration;

use mesh_proto::Time;

/// The silence after which all that is in flight counts as lost.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(1);
/// A receiver's window of 64 KiB.
const LARGEST: f64 = 44.0;

pub(crate) struct Window {
    size: f64,
    slow_start_until: f64,
    /// The number of the next packet to send, and of the next one to be acknowledged.
    next: u64,
    expected: u64,
    /// Losses before this packet have already halved the window.
    recovered_at: u64,
    progress: Time,
}

impl Window {
    pub fn new(now: Time) -> Self {
        let (next, expected, recovered_at) = (0, 0, 0);
        Self { size: 2.0, slow_start_until: LARGEST, next, expected, recovered_at, progress: now }
    }

    /// Takes a place for one more packet, if there is one.
    pub fn admit(&mut self) -> bool {
        let room = self.next - self.expected < self.size as u64;
        self.next += u64::from(room);
        room
    }

    pub fn acknowledge(&mut self, now: Time, number: u64) {
        if number < self.expected {
            return;
        } else if number > self.expected && self.expected >= self.recovered_at {
            self.back_off();
        } else {
            let step = if self.size < self.slow_start_until { 1.0 } else { self.size.recip() };
            self.size = (self.size + step).min(LARGEST);
        }
        (self.expected, self.progress) = (number + 1, now);
    }

    pub fn check_timeout(&mut self, now: Time) {
        if now - self.progress >= TIMEOUT {
            self.back_off();
            (self.size, self.expected, self.progress) = (1.0, self.next, now);
        }
    }

    fn back_off(&mut self) {
        self.size = (self.size / 2.0).max(2.0);
        (self.slow_start_until, self.recovered_at) = (self.size, self.next);
    }
}
