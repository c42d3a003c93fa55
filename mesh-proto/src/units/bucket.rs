//! A rate limit that allows bursts.

use std::time::Duration;

use crate::Time;

#[derive(Clone, Debug)]
pub(crate) struct Bucket {
    /// The time that one token takes to come back.
    period: Duration,
    burst: u32,
    /// When every token will be back.
    full_at: Time,
}

impl Bucket {
    pub fn new(per_second: u32, burst: u32) -> Self {
        Self::every(Duration::from_secs(1) / per_second, burst)
    }

    pub fn every(period: Duration, burst: u32) -> Self {
        Self { period, burst, full_at: Time::NEVER }
    }

    pub fn set_period(&mut self, period: Duration) {
        self.period = period;
    }

    /// When the next token can be taken.
    pub fn ready_at(&self) -> Time {
        self.full_at - self.period * (self.burst - 1)
    }

    pub fn take(&mut self, now: Time) -> bool {
        let ready = self.ready_at() <= now;
        if ready {
            self.full_at = self.full_at.max(now) + self.period;
        }
        ready
    }

    /// The tokens that could be taken now.
    pub fn left(&self, now: Time) -> u32 {
        let missing = (self.full_at - now).div_duration_f64(self.period).ceil();
        self.burst.saturating_sub(missing as u32)
    }

    pub fn is_full(&self, now: Time) -> bool {
        self.full_at <= now
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn allows_a_burst_and_then_its_rate() {
        let mut bucket = Bucket::new(10, 3);
        let mut taken = |at| (0..9).filter(|_| bucket.take(Time(at))).count();
        assert_eq!([taken(0), taken(99_000), taken(200_000), taken(9_000_000)], [3, 0, 2, 3]);
    }
}
