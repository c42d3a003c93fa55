//! Decides from probes and their answers whether an uplink works, and when to probe next.

use std::time::{Duration, Instant};

/// The time between probes while answers are overdue. A full queue drops most packets but not
/// all of them, so many tries tell a saturated uplink from a dead one.
const RETRY: Duration = Duration::from_millis(50);
/// An uplink is dead after this many probe intervals without an answer.
const PATIENCE: u32 = 4;
/// It also takes this many unanswered probes, so that a stalled daemon does not blame the uplink.
const TRIES: u32 = 15;
/// How long an uplink must answer again after its first failure. Each further failure doubles it.
const FIRST_HOLD: Duration = Duration::from_secs(1);
const LONGEST_HOLD: Duration = Duration::from_secs(32);
/// Working for this long wipes out earlier failures.
const FORGIVEN_AFTER: Duration = Duration::from_secs(120);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Probing has only just begun.
    Unknown,
    Working,
    Dead,
}

/// The state of one address family on the uplink.
pub struct Health {
    interval: Duration,
    verdict: Verdict,
    /// The last answer, or the start.
    heard: Instant,
    /// The first answer since the last long silence.
    answering_since: Option<Instant>,
    probed: Option<Instant>,
    unanswered: u32,
    /// How long answers must keep coming before a dead uplink counts as working.
    hold: Duration,
}

impl Health {
    pub fn new(interval: Duration, now: Instant) -> Self {
        Self {
            interval,
            verdict: Verdict::Unknown,
            heard: now,
            answering_since: None,
            probed: None,
            unanswered: 0,
            hold: Duration::ZERO,
        }
    }

    pub fn verdict(&self) -> Verdict {
        self.verdict
    }

    /// Whether answers have come for some time, and none is missing now.
    pub fn is_steady(&self, now: Instant) -> bool {
        let since = self.answering_since.filter(|_| self.unanswered <= 1);
        since.is_some_and(|since| now - since >= self.interval * PATIENCE)
    }

    pub fn is_answered_since(&self, since: Instant) -> bool {
        self.verdict == Verdict::Working && self.heard > since
    }

    /// Makes the next probe due at once if the last had no answer.
    pub fn hurry(&mut self) {
        self.probed = self.probed.filter(|_| self.unanswered == 0);
    }

    /// Lets the next answer count at once, however often the uplink has failed.
    pub fn forgive(&mut self) {
        self.hold = Duration::ZERO;
    }

    pub fn next_probe(&self) -> Instant {
        let Some(probed) = self.probed else { return self.heard };
        let regular = probed + self.interval;
        match self.verdict {
            Verdict::Dead => regular,
            Verdict::Unknown => probed + RETRY,
            Verdict::Working => {
                regular.min((probed + RETRY).max(self.heard + self.interval * 3 / 2))
            }
        }
    }

    /// A probe was sent, or could not be.
    pub fn probed(&mut self, now: Instant) {
        self.probed = Some(now);
        self.unanswered = self.unanswered.saturating_add(1);
        let silent = now - self.heard >= self.interval * PATIENCE;
        if silent && (self.unanswered > TRIES || self.verdict == Verdict::Dead) {
            self.fail(now);
        }
    }

    /// An answer came, however late.
    pub fn answered(&mut self, now: Instant) {
        self.heard = now;
        self.unanswered = 0;
        if now - *self.answering_since.get_or_insert(now) >= self.hold {
            self.verdict = Verdict::Working;
        }
    }

    fn fail(&mut self, now: Instant) {
        let since = self.answering_since.take();
        if self.verdict == Verdict::Working {
            self.hold = match since.is_some_and(|since| now - since >= FORGIVEN_AFTER) {
                true => FIRST_HOLD,
                false => (self.hold * 2).clamp(FIRST_HOLD, LONGEST_HOLD),
            };
        }
        self.verdict = Verdict::Dead;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Wire {
        health: Health,
        now: Instant,
        probes: u32,
    }

    impl Wire {
        fn new() -> Self {
            let now = Instant::now();
            Self { health: Health::new(Duration::from_millis(500), now), now, probes: 0 }
        }

        /// Answers one probe in `one_in`, or none for zero, until `verdict` or for a minute.
        fn time_until(&mut self, verdict: Verdict, one_in: u32) -> Option<Duration> {
            let start = self.now;
            while self.now - start < Duration::from_secs(60) {
                self.now = self.now.max(self.health.next_probe());
                self.health.probed(self.now);
                self.probes += 1;
                if self.probes.is_multiple_of(one_in) {
                    self.health.answered(self.now);
                }
                if self.health.verdict() == verdict {
                    return Some(self.now - start);
                }
            }
            None
        }

        fn working() -> Self {
            let mut wire = Self::new();
            assert_eq!(wire.time_until(Verdict::Working, 1), Some(Duration::ZERO));
            wire
        }
    }

    #[test]
    fn uplink_that_never_answers_never_works() {
        let mut wire = Wire::new();
        assert_eq!(wire.time_until(Verdict::Working, 0), None);
        assert_eq!(wire.health.verdict(), Verdict::Dead);
    }

    #[test]
    fn silence_is_death_after_two_seconds() {
        assert_eq!(Wire::working().time_until(Verdict::Dead, 0), Some(Duration::from_secs(2)));
    }

    #[test]
    fn healthy_uplink_is_probed_twice_a_second() {
        let mut wire = Wire::working();
        assert_eq!(wire.time_until(Verdict::Dead, 1), None);
        assert_eq!(wire.probes, 121);
    }

    #[test]
    fn saturated_uplink_that_loses_nine_probes_in_ten_keeps_working() {
        assert_eq!(Wire::working().time_until(Verdict::Dead, 10), None);
    }

    #[test]
    fn stalled_daemon_does_not_blame_the_uplink() {
        let mut wire = Wire::working();
        wire.now += Duration::from_secs(10);
        assert_eq!(wire.time_until(Verdict::Dead, 3), None);
    }

    #[test]
    fn flapping_uplink_is_held_down_longer_each_time() {
        let mut wire = Wire::working();
        let holds = [(); 3].map(|()| {
            wire.time_until(Verdict::Dead, 0).unwrap();
            wire.time_until(Verdict::Working, 1).unwrap().as_secs()
        });
        assert_eq!(holds, [1, 2, 4]);
    }
}
