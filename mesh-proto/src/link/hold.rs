//! Keeps a broken link out of use until it has proved stable.

use std::time::Duration;

use crate::Time;
use crate::units::secs;

/// How long a link must work after its first break. Each further break triples it.
const FIRST_HOLD: Duration = secs(1);
const MAX_HOLD: Duration = secs(60);
/// A link that has worked for this long starts again from the first hold.
const FORGIVEN: Duration = secs(120);

#[derive(Debug)]
pub(super) struct HoldDown {
    pub down: bool,
    pub breaks: u64,
    hold: Duration,
    /// Since when its echoes have been coming back.
    working_since: Option<Time>,
    restored: Time,
}

impl HoldDown {
    pub fn new(down: bool) -> Self {
        Self { down, breaks: 0, hold: FIRST_HOLD, working_since: None, restored: Time::NEVER }
    }

    pub fn broke(&mut self, now: Time) {
        let flapping = now - self.restored < FORGIVEN;
        self.hold = if flapping { (self.hold * 3).min(MAX_HOLD) } else { FIRST_HOLD };
        (self.down, self.working_since) = (true, None);
        self.breaks += 1;
    }

    pub fn failed(&mut self) {
        self.working_since = None;
    }

    pub fn worked(&mut self, now: Time) {
        if self.down && now - *self.working_since.get_or_insert(now) >= self.hold {
            (self.down, self.restored) = (false, now);
        }
    }

    pub fn is_recovering(&self) -> bool {
        self.down && self.working_since.is_some()
    }

    /// The neighbour has rebooted, which explains the break.
    pub fn forgive(&mut self) {
        (self.hold, self.restored) = (FIRST_HOLD, Time::NEVER);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Breaks the link at `now`, and returns the seconds until it is back.
    fn outage(link: &mut HoldDown, now: &mut Time) -> u64 {
        let start = *now;
        link.broke(start);
        link.worked(start);
        while link.down {
            *now = *now + secs(1);
            link.worked(*now);
        }
        (*now - start).as_secs()
    }

    #[test]
    fn each_flap_lengthens_the_hold_until_the_link_has_long_been_good() {
        let (mut link, mut now) = (HoldDown::new(false), Time(0));
        assert_eq!([(); 6].map(|()| outage(&mut link, &mut now)), [1, 3, 9, 27, 60, 60]);
        now = now + FORGIVEN;
        assert_eq!(outage(&mut link, &mut now), 1);
    }

    #[test]
    fn a_failure_restarts_the_proof() {
        let mut link = HoldDown::new(true);
        link.worked(Time(0));
        link.failed();
        link.worked(Time(1_500_000));
        assert!(link.down);
    }
}
