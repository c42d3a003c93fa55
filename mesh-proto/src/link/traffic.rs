//! What a link has carried, and how much of it was lost.

use std::collections::VecDeque;
use std::time::Duration;

use crate::Time;
use crate::io::LinkCounters;
use crate::units::{millis, secs};
use crate::wire::Receipt;

/// The window of the byte rate.
const WINDOW: Duration = secs(1);
/// The time between receipts while packets arrive, and once they have stopped. Two must fit into
/// the shortest run of lost echoes that breaks a link, or a queue that has just filled breaks it.
const RECEIPT_GAPS: (Duration, Duration) = (millis(45), millis(500));

#[derive(Debug)]
pub(super) struct Traffic {
    pub counters: LinkCounters,
    /// The readings of the last [`WINDOW`], and one before it.
    history: VecDeque<(Time, LinkCounters)>,
    /// The neighbour's last receipt.
    acknowledged: Option<u64>,
    /// Packets sent, less those acknowledged or counted as lost, when receipts began.
    offset: i128,
    /// Lost packets, as receipts show them and as the radio counts them. Both see the same losses.
    unacknowledged: u64,
    abandoned: u64,
    /// Failures that an earlier daemon counted, and the echoes lost in breaks.
    other_failures: u64,
    /// Our own last receipt.
    receipted: (Time, u64),
}

/// What a receipt showed.
#[derive(Debug, PartialEq)]
pub(super) struct Progress {
    pub rising: bool,
    pub lost: u64,
}

impl Traffic {
    pub fn new(earlier_failures: u64) -> Self {
        Self {
            counters: LinkCounters::default(),
            history: VecDeque::new(),
            acknowledged: None,
            offset: 0,
            unacknowledged: 0,
            abandoned: 0,
            other_failures: earlier_failures,
            receipted: (Time::NEVER, 0),
        }
    }

    /// Takes a reading, and returns the one before it.
    pub fn read(&mut self, now: Time, counters: LinkCounters) -> LinkCounters {
        while self.history.get(1).is_some_and(|(at, _)| now - *at >= WINDOW) {
            self.history.pop_front();
        }
        self.history.push_back((now, counters));
        std::mem::replace(&mut self.counters, counters)
    }

    /// Bits per second, both ways together, over the last second.
    pub fn rate(&self, now: Time) -> f64 {
        let Some((since, then)) = self.history.front() else { return 0.0 };
        let bytes = |counters: &LinkCounters| counters.tx_bytes + counters.rx_bytes;
        let moved = bytes(&self.counters).saturating_sub(bytes(then));
        moved as f64 * 8.0 / (now - *since).max(WINDOW).as_secs_f64()
    }

    /// The mean time between packets, both ways together, over the last second.
    pub fn packet_gap(&self) -> Duration {
        let packets = |counters: &LinkCounters| counters.tx_packets + counters.rx_packets;
        let then = self.history.front().map_or(0, |(_, then)| packets(then));
        WINDOW.div_f64(packets(&self.counters).saturating_sub(then).max(1) as f64)
    }

    /// Takes a receipt. Packets sent within `in_flight` may yet arrive, and are not counted lost.
    pub fn acknowledge(&mut self, now: Time, receipt: &Receipt, in_flight: Duration) -> Progress {
        let before = self.acknowledged.replace(receipt.packets);
        let Some(before) = before.filter(|before| *before <= receipt.packets) else {
            let accounted = i128::from(receipt.packets) + i128::from(self.unacknowledged);
            self.offset = i128::from(self.counters.tx_packets) - accounted;
            return Progress { rising: false, lost: 0 };
        };
        let settled = self.history.iter().rfind(|(at, _)| now - *at >= in_flight);
        let lost = settled.map(|(_, then)| then.tx_packets).map_or(0, |sent| self.settle(sent));
        Progress { rising: receipt.packets > before, lost }
    }

    /// Counts as lost whatever is unacknowledged of the first `sent` packets. Returns the increase.
    fn settle(&mut self, sent: u64) -> u64 {
        let Some(acknowledged) = self.acknowledged else { return 0 };
        let missing = (i128::from(sent) - i128::from(acknowledged) - self.offset).max(0) as u64;
        let more = missing.saturating_sub(self.unacknowledged);
        self.unacknowledged += more;
        more
    }

    /// The link broke, so no receipt will come for what is in flight.
    pub fn write_off(&mut self, lost_echoes: u32) {
        self.settle(self.counters.tx_packets);
        self.other_failures += u64::from(lost_echoes);
    }

    pub fn radio_gave_up(&mut self, frames: u32) {
        self.abandoned += u64::from(frames);
    }

    /// The neighbour may count from zero again.
    pub fn restart(&mut self) {
        self.acknowledged = None;
    }

    /// The failures that the forwarding plane cannot see for itself.
    pub fn failures(&self) -> u64 {
        self.unacknowledged.max(self.abandoned).saturating_add(self.other_failures)
    }

    pub fn receipt_is_due(&self, now: Time) -> bool {
        let (sent, packets) = self.receipted;
        now - sent
            >= if packets != self.counters.rx_packets { RECEIPT_GAPS.0 } else { RECEIPT_GAPS.1 }
    }

    pub fn receipt(&mut self, now: Time) -> Receipt {
        self.receipted = (now, self.counters.rx_packets);
        Receipt { packets: self.counters.rx_packets }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sent(tx_packets: u64) -> LinkCounters {
        LinkCounters { tx_packets, ..LinkCounters::default() }
    }

    #[test]
    fn packets_in_flight_are_not_lost_until_they_have_had_time_to_arrive() {
        let mut traffic = Traffic::new(0);
        let receive = |traffic: &mut Traffic, at, packets| {
            traffic.acknowledge(Time(at), &Receipt { packets }, millis(100))
        };
        traffic.read(Time(0), sent(0));
        receive(&mut traffic, 0, 5000);
        traffic.read(Time(200_000), sent(100));
        assert_eq!(receive(&mut traffic, 210_000, 5060), Progress { rising: true, lost: 0 });
        assert_eq!(receive(&mut traffic, 400_000, 5090), Progress { rising: true, lost: 10 });
        assert_eq!(receive(&mut traffic, 900_000, 5090), Progress { rising: false, lost: 0 });
        traffic.radio_gave_up(8);
        assert_eq!(traffic.failures(), 10, "the radio saw the same losses");
    }
}
