//! What a link has carried, and how much of it was lost.

use std::collections::VecDeque;
use std::time::Duration;

use crate::Time;
use crate::io::LinkCounters;
use crate::units::{millis, secs};
use crate::wire::Receipt;

/// The window of the byte rate.
const WINDOW: Duration = secs(1);
/// A surge sends, within this time, twice the usual bytes and enough more to fill a short queue.
const SURGE: (Duration, f64) = (Duration::from_millis(200), 16_000.0);
/// The gap between packets is taken over this many, or over this time if they are fewer.
const GAP_SPAN: (u64, Duration) = (32, secs(4));
/// A routine echo and receipt are due after so many packets and so much time, by either pair.
const ROUTINE: [(u64, Duration); 2] = [(128, millis(100)), (8, secs(10))];

#[derive(Debug)]
pub(super) struct Traffic {
    pub counters: LinkCounters,
    /// The readings of the last [`WINDOW`] or [`GAP_SPAN`], and one before it.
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
    receipted: u64,
    /// The packets that had arrived when the link last came into use.
    resumed_at: u64,
    /// The time and the packet count of the last routine check.
    routine: Option<(Time, u64)>,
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
            receipted: 0,
            resumed_at: 0,
            routine: None,
        }
    }

    /// Takes a reading, and returns the one before it with its time.
    pub fn read(&mut self, now: Time, counters: LinkCounters) -> (Time, LinkCounters) {
        let before = self.history.back().map_or(now, |(at, _)| *at);
        self.history.push_back((now, counters));
        let enough = |(at, then): &(Time, LinkCounters)| {
            let many = packets(&counters).saturating_sub(packets(then)) >= GAP_SPAN.0;
            now - *at >= if many { WINDOW } else { GAP_SPAN.1 }
        };
        while self.history.get(1).is_some_and(enough) {
            self.history.pop_front();
        }
        (before, std::mem::replace(&mut self.counters, counters))
    }

    /// The link has come into use, and the time in which it was idle says nothing of its traffic.
    pub fn resume(&mut self, now: Time) {
        self.history = [(now, self.counters)].into();
        self.resumed_at = self.counters.rx_packets;
    }

    pub fn received_in_this_use(&self) -> u64 {
        self.counters.rx_packets.saturating_sub(self.resumed_at)
    }

    /// Bits per second over the last second: sent, and received.
    pub fn rates(&self, now: Time) -> (f64, f64) {
        let within = self.history.partition_point(|(at, _)| now - *at >= WINDOW);
        let Some((since, then)) = self.history.get(within.saturating_sub(1)) else {
            return (0.0, 0.0);
        };
        let seconds = (now - *since).max(WINDOW).as_secs_f64();
        let rate = |bytes: u64, before| bytes.saturating_sub(before) as f64 * 8.0 / seconds;
        (rate(self.counters.tx_bytes, then.tx_bytes), rate(self.counters.rx_bytes, then.rx_bytes))
    }

    /// The same, both ways together.
    pub fn rate(&self, now: Time) -> f64 {
        let (sent, received) = self.rates(now);
        sent + received
    }

    /// Whether far more is being sent than just before.
    pub fn is_surging(&self, now: Time) -> bool {
        let middle = self.history.iter().rfind(|(at, _)| now - *at >= SURGE.0);
        let span = self.history.front().zip(middle).filter(|(first, last)| first.0 < last.0);
        span.is_some_and(|((since, first), (at, then))| {
            let before = then.tx_bytes.saturating_sub(first.tx_bytes) as f64;
            let usual = before * (now - *at).div_duration_f64(*at - *since);
            self.counters.tx_bytes.saturating_sub(then.tx_bytes) as f64 > 2.0 * usual + SURGE.1
        })
    }

    /// The mean time between the latest packets, both ways together.
    pub fn packet_gap(&self) -> Duration {
        let span = self.history.front().zip(self.history.back());
        let Some(((since, then), (until, _))) = span.filter(|(first, last)| first.0 < last.0)
        else {
            return WINDOW;
        };
        (*until - *since)
            .div_f64(packets(&self.counters).saturating_sub(packets(then)).max(1) as f64)
    }

    /// Whether enough has crossed since the last routine check to pay for another.
    pub fn take_routine(&mut self, now: Time) -> bool {
        let (at, then) = *self.routine.get_or_insert((now, packets(&self.counters)));
        let crossed = packets(&self.counters).saturating_sub(then);
        let due = ROUTINE.iter().any(|(count, gap)| crossed >= *count && now - at >= *gap);
        if due {
            self.routine = Some((now, packets(&self.counters)));
        }
        due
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

    /// The packets that have arrived since our last receipt.
    pub fn unreceipted(&self) -> u64 {
        self.counters.rx_packets.saturating_sub(self.receipted)
    }

    pub fn receipt(&mut self) -> Receipt {
        self.receipted = self.counters.rx_packets;
        Receipt { packets: self.receipted }
    }
}

fn packets(counters: &LinkCounters) -> u64 {
    counters.tx_packets + counters.rx_packets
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

    #[test]
    fn only_a_sudden_rise_that_could_fill_a_queue_is_a_surge() {
        // The bytes sent in each 10 ms, for a second and then for 50 ms.
        for (before, after, surges) in
            [(600, 18_000, true), (18_000, 18_000, false), (1, 600, false)]
        {
            let (mut traffic, mut counters) = (Traffic::new(0), LinkCounters::default());
            for step in 0..=105 {
                counters.tx_packets += 5;
                counters.tx_bytes += if step > 100 { after } else { before };
                traffic.read(Time(step * 10_000), counters);
            }
            assert_eq!(traffic.is_surging(Time(1_050_000)), surges, "{before} to {after}");
        }
    }
}
