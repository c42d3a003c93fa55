//! Finds the size of frame that a link really carries, with padded echoes.

use std::time::Duration;

use crate::Time;
use crate::units::{millis, secs};

const ROUND: Duration = millis(100);
/// The time between checks of a link in use, while it carries what it claims and while it does not.
const RECHECK: (Duration, Duration) = (secs(5), secs(20));
/// Rounds that try only the claimed size, since one loss is no reason to search.
const PLAIN_ROUNDS: u32 = 3;
const MAX_ROUNDS: u32 = 40;
/// Rounds in which one size must pass and the next fail, before that size is believed.
const PROOFS: u32 = 5;
/// The pause after a round, as a multiple of its airtime.
const REST: u32 = 100;
/// A search whose smallest probes have not come back in this many rounds has a dead link.
const HOPELESS: u32 = 4;
/// The bytes sent that pay for a check, at a hundred times its cost.
const WORTH_A_CHECK: u64 = 320_000;
/// Where a search starts. A link that carries less is broken.
const SMALLEST: u16 = 256;

#[derive(Debug)]
struct Search {
    rounds: u32,
    /// The largest size that has come back.
    passed: u16,
    proofs: u32,
}

#[derive(Debug)]
pub(super) struct MtuProbe {
    /// What the link carries, if that is less than it claims.
    pub found: Option<u16>,
    claimed: u16,
    search: Option<Search>,
    next: Time,
    rested: Time,
    /// What has been sent since the last check, and whether its packets were large.
    at_stake: u64,
    sent_large: bool,
}

impl MtuProbe {
    pub fn new(found: Option<u16>) -> Self {
        let (next, rested) = (Time::NEVER, Time::NEVER);
        Self { found, claimed: 0, search: None, next, rested, at_stake: 0, sent_large: false }
    }

    pub fn sent(&mut self, packets: u64, bytes: u64) {
        self.at_stake = self.at_stake.saturating_add(bytes);
        self.sent_large |= bytes > packets.saturating_mul(SMALLEST.into());
    }

    /// Packets may have vanished from a link that works, as they would if its MTU had shrunk.
    pub fn suspect(&mut self) {
        if self.sent_large {
            self.at_stake = self.at_stake.saturating_add(WORTH_A_CHECK / 2);
        }
    }

    /// When the next round is due. An idle link is checked only once for each size it claims.
    pub fn due(&self, claimed: u16, active: bool) -> Option<Time> {
        let worth = active && (self.at_stake >= WORTH_A_CHECK || self.found.is_some());
        match claimed == self.claimed {
            true => (worth || self.search.is_some()).then_some(self.next.max(self.rested)),
            false => Some(Time::NEVER),
        }
    }

    /// The sizes to try in this round. A busy link drops large frames first, so it gets none.
    pub fn round(&mut self, now: Time, claimed: u16, busy: bool) -> Vec<u16> {
        if claimed != self.claimed {
            (self.claimed, self.search) = (claimed, None);
        }
        let search = self.search.get_or_insert(Search { rounds: 0, passed: SMALLEST, proofs: 0 });
        search.rounds += 1;
        self.next = now + ROUND;
        let silent = (search.passed, search.proofs) == (SMALLEST, 0);
        if busy || search.rounds > if silent { PLAIN_ROUNDS + HOPELESS } else { MAX_ROUNDS } {
            self.finish(now, self.found);
            return Vec::new();
        }
        let steps = (0..16).filter_map(|power| search.passed.checked_add(1 << power));
        // The size that passed goes last, so its return shows that the others have had their chance.
        let ladder = steps.chain([search.passed]).filter(|size| *size < claimed);
        [claimed].into_iter().chain(ladder.filter(|_| search.rounds > PLAIN_ROUNDS)).collect()
    }

    /// Holds the next round back until the last one, which takes `airtime`, is a small share of
    /// the time gone by. On a slow channel, probes would otherwise cause the loss that they chase.
    pub fn pace(&mut self, now: Time, airtime: Duration) {
        self.rested = now + airtime * REST;
    }

    pub fn passed(&mut self, now: Time, size: u16) {
        if size >= self.claimed {
            return self.finish(now, None);
        }
        let Some(search) = &mut self.search else { return };
        if size > search.passed {
            (search.passed, search.proofs) = (size, 0);
        } else if size == search.passed {
            search.proofs += 1;
            if search.proofs >= PROOFS {
                self.finish(now, Some(size));
            }
        }
    }

    fn finish(&mut self, now: Time, found: Option<u16>) {
        (self.found, self.search, self.at_stake, self.sent_large) = (found, None, 0, false);
        self.next = now + if found.is_none() { RECHECK.0 } else { RECHECK.1 };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs a check to its end, and returns what it found and how many probes it took.
    fn check(mut carries: impl FnMut(u16) -> bool) -> (Option<u16>, usize) {
        let (mut probe, mut probes) = (MtuProbe::new(None), 0);
        while let Some(now) = probe.due(1500, false) {
            for size in probe.round(now, 1500, false) {
                probes += 1;
                if carries(size) {
                    probe.passed(now, size);
                }
            }
        }
        (probe.found, probes)
    }

    #[test]
    fn an_honest_link_costs_one_probe() {
        assert_eq!(check(|_| true), (None, 1));
    }

    #[test]
    fn every_hidden_limit_is_found_exactly() {
        for limit in SMALLEST..1500 {
            assert_eq!(check(|size| size <= limit).0, Some(limit));
        }
    }

    #[test]
    fn loss_is_not_taken_for_a_limit() {
        let mut count = 0;
        let one_in_five = |_| {
            count += 1;
            count % 5 == 0
        };
        assert_eq!(check(one_in_five).0, None);
        assert_eq!(check(|_| false).0, None);
    }
}
