//! Turns what a driver says about one station into readings that can be trusted.

use std::time::Duration;

use mesh_common::Dbm;
use mesh_common::radiotap::{PeerCounters, is_plausible_signal};
use mesh_proto::io::RadioReading;
use mesh_proto::{Bitrate, Time};

use super::bitrate::BitrateFilter;
use super::signal::SignalFilter;

/// No radio counts faster. A larger step is a reset or a fault, and a smaller one may be a wrap.
const MAX_COUNT_PER_SECOND: f64 = 2e6;

/// A station as the driver gave it. Any field may be missing or wrong.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Station {
    pub signal_dbm: Option<i8>,
    pub bitrate: Option<Bitrate>,
    pub rx_packets: Option<u32>,
    pub tx_packets: Option<u32>,
    pub tx_retries: Option<u32>,
    pub tx_failed: Option<u32>,
    /// What the radiotap program has counted, where it runs.
    pub frames: Option<PeerCounters>,
}

/// The history of one station, against which each new report is judged.
#[derive(Default)]
pub struct StationFilter {
    last: Option<(Time, Station)>,
    signal: SignalFilter,
    bitrate: BitrateFilter,
    failures: FailureFilter,
}

impl StationFilter {
    /// What is new and believable in `station`. The busy share is the channel's, and left unknown.
    pub fn update(&mut self, now: Time, station: Station, threshold: Dbm) -> RadioReading {
        let (then, before) = self.last.replace((now, station)).unwrap_or((now, Station::default()));
        let steps = Steps::between(&before, &station, now - then);
        let frames = before.frames.zip(station.frames);
        // A driver repeats the last frame's signal for as long as no other frame arrives.
        let latest = station.signal_dbm.filter(|_| steps.received != Some(0)).map(f64::from);
        let signal = frames.and_then(|(before, after)| mean_signal(&before, &after)).or(latest);
        let failures = self.failures.update(&station, &steps);
        let plausible = signal.filter(|dbm| is_plausible_signal(*dbm as i8));
        RadioReading {
            signal: signal.and_then(|dbm| self.signal.update(now, dbm, threshold)),
            bitrate: self.bitrate.update(station.bitrate, plausible),
            failures: frames
                .and_then(|(before, after)| unacknowledged(&before, &after))
                .or(failures),
            busy: None,
        }
    }
}

/// The mean signal of the frames that a monitor saw between two of its counts.
pub fn mean_signal(before: &PeerCounters, after: &PeerCounters) -> Option<f64> {
    let frames = after.signal_frames.checked_sub(before.signal_frames).filter(|&n| n > 0)?;
    Some((after.signal_sum - before.signal_sum) as f64 / frames as f64)
}

/// The failures that a monitor saw, if it saw any frame sent: some drivers report none to it.
fn unacknowledged(before: &PeerCounters, after: &PeerCounters) -> Option<u32> {
    let failures = after.tx_failures.checked_sub(before.tx_failures)?;
    failures.try_into().ok().filter(|_| after.tx_frames > before.tx_frames)
}

/// How far each counter moved between two reports.
struct Steps {
    received: Option<u32>,
    sent: Option<u32>,
    retries: Option<u32>,
    failed: Option<u32>,
}

impl Steps {
    fn between(before: &Station, after: &Station, elapsed: Duration) -> Self {
        let most = elapsed.as_secs_f64().clamp(0.1, 60.0) * MAX_COUNT_PER_SECOND;
        let step = |counter: fn(&Station) -> Option<u32>| {
            Some(counter(after)?.wrapping_sub(counter(before)?)).filter(|&n| f64::from(n) <= most)
        };
        Self {
            // A driver that never counts must not make every signal look old.
            received: step(|station| station.rx_packets.filter(|&count| count > 0)),
            sent: step(|station| station.tx_packets),
            retries: step(|station| station.tx_retries.or(Some(0))),
            failed: step(|station| station.tx_failed),
        }
    }
}

/// Finds the frames given up on, from a count that may also hold every retry.
#[derive(Default)]
struct FailureFilter {
    failed: u64,
    retries: u64,
    sent_before: u32,
}

impl FailureFilter {
    fn update(&mut self, station: &Station, steps: &Steps) -> Option<u32> {
        let sent_before = std::mem::replace(&mut self.sent_before, steps.sent.unwrap_or(0));
        let (failed, retries) = steps.failed.zip(steps.retries)?;
        self.failed += u64::from(failed);
        self.retries += u64::from(retries);
        // A radio retries a frame several times before it gives up, so a true count of failures
        // stays far below that of retries.
        let holds_retries = self.failed * 4 >= self.retries * 3;
        let failures = if holds_retries { failed.saturating_sub(retries) } else { failed };
        // A frame can fail one report after it was counted as sent.
        let possible = steps.sent.is_none_or(|sent| failures <= sent + sent_before);
        // The kernel reports zero for a driver that does not count.
        (possible && station.tx_failed != Some(0)).then_some(failures)
    }
}

#[cfg(test)]
mod tests;
