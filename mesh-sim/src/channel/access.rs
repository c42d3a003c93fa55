//! Medium access after 802.11's DCF: queues, carrier sense, collisions, retries and airtime.

use std::collections::VecDeque;
use std::time::Duration;

use mesh_proto::io::Plane;
use mesh_proto::{Bitrate, Mac, Time};
use rand::Rng;

use super::{Arrival, Channel, ETHERNET_HEADER_LEN, Frame};
use crate::Medium;
use crate::agenda::{Agenda, Step};

/// Frames that a port holds for each plane.
const QUEUE_FRAMES: usize = 100;
/// Transmissions of a unicast frame before it is given up.
const ATTEMPTS: u32 = 7;
const SLOT: Duration = Duration::from_micros(9);
const DIFS: Duration = Duration::from_micros(34);
const PREAMBLE: Duration = Duration::from_micros(20);
/// The gap before an acknowledgement, and the acknowledgement itself.
const ACK: Duration = Duration::from_micros(60);
/// The contention window of a first attempt, in slots. Each retry doubles it.
const WINDOW: u32 = 16;
/// A radio broadcasts no faster than this.
const BASIC_RATE: Bitrate = Bitrate::mbit(6);
/// The shortest time over which a radio's busy share is taken.
const SURVEY: Duration = Duration::from_millis(40);

/// The frame that a port is working on.
struct Sending {
    frame: Frame,
    attempts: u32,
    /// It has arrived, so a retry after a lost acknowledgement is a duplicate.
    arrived: bool,
    started: Time,
    /// Slots of back-off still to count down, and since when.
    backoff: u32,
    counting_since: Time,
}

/// A port's queues, and its view of the medium.
#[derive(Default)]
pub(super) struct Access {
    control: VecDeque<Frame>,
    data: VecDeque<Frame>,
    sending: Option<Sending>,
    busy_since: Time,
    busy_until: Time,
    /// When two transmissions last overlapped here.
    garbled_at: Option<Time>,
    busy_total: Duration,
    /// The time, the busy total and the result of the last survey.
    survey: (Time, Duration, f64),
}

impl Access {
    fn sense(&mut self, now: Time, end: Time) {
        if self.busy_until > now {
            self.garbled_at = Some(now);
        } else {
            self.busy_since = now;
        }
        self.busy_total += end - self.busy_until.max(now);
        self.busy_until = self.busy_until.max(end);
    }

    pub fn busy_share(&mut self, now: Time) -> f64 {
        let (then, total_then, _) = self.survey;
        if now - then >= SURVEY {
            let total = self.busy_total - (self.busy_until - now);
            self.survey = (now, total, (total - total_then).div_duration_f64(now - then));
        }
        self.survey.2
    }
}

impl Channel {
    /// Queues a frame. A full queue drops it without a word, as a qdisc does.
    pub fn send(&mut self, agenda: &mut Agenda, port: usize, frame: Frame) {
        let access = &mut self.ports[port].access;
        let queue = match frame.plane {
            Plane::Control => &mut access.control,
            Plane::Data => &mut access.data,
        };
        if queue.len() < QUEUE_FRAMES {
            queue.push_back(frame);
        }
        if access.sending.is_none() {
            self.take_next(agenda, port);
        }
    }

    fn take_next(&mut self, agenda: &mut Agenda, port: usize) {
        let access = &mut self.ports[port].access;
        if let Some(frame) = access.control.pop_front().or_else(|| access.data.pop_front()) {
            let (started, counting_since) = (agenda.now, agenda.now);
            let sending =
                Sending { frame, attempts: 0, arrived: false, started, backoff: 0, counting_since };
            self.contend(agenda, port, sending);
        }
    }

    fn contend(&mut self, agenda: &mut Agenda, port: usize, mut sending: Sending) {
        if self.medium == Medium::Wire {
            return self.transmit(agenda, port, sending);
        }
        sending.backoff = self.random.random_range(0..WINDOW << sending.attempts);
        self.count_down(agenda, port, sending);
    }

    fn count_down(&mut self, agenda: &mut Agenda, port: usize, mut sending: Sending) {
        let access = &mut self.ports[port].access;
        sending.counting_since = agenda.now.max(access.busy_until) + DIFS;
        agenda.plan(sending.counting_since + SLOT * sending.backoff, Step::Attempt(port));
        access.sending = Some(sending);
    }

    /// Sends if the medium stayed idle through the back-off, and else counts down what is left.
    pub fn attempt(&mut self, agenda: &mut Agenda, port: usize) {
        let access = &mut self.ports[port].access;
        let Some(mut sending) = access.sending.take() else { return };
        if access.busy_until <= sending.counting_since {
            return self.transmit(agenda, port, sending);
        }
        let idle = (access.busy_since - sending.counting_since).div_duration_f64(SLOT) as u32;
        sending.backoff = sending.backoff.saturating_sub(idle);
        self.count_down(agenda, port, sending);
    }

    fn transmit(&mut self, agenda: &mut Agenda, port: usize, mut sending: Sending) {
        let (now, end) = (agenda.now, agenda.now + self.airtime(port, &sending.frame));
        if self.medium == Medium::Radio {
            self.ports[port].access.sense(now, end);
            for index in 0..self.ports[port].edges.len() {
                let edge = &self.ports[port].edges[index];
                let (hearer, heard) = (edge.to, self.reception(port, edge, 0.0).0 > 0.0);
                if heard {
                    self.ports[hearer].access.sense(now, end);
                }
            }
        }
        sending.started = now;
        sending.attempts += 1;
        self.ports[port].access.sending = Some(sending);
        agenda.plan(end, Step::Finish(port));
    }

    fn airtime(&self, port: usize, frame: &Frame) -> Duration {
        let edge = self.edge_to(port, frame.to).map(|edge| &self.ports[port].edges[edge]);
        let rate = edge.and_then(|edge| edge.quality.bitrate).unwrap_or(self.bitrate);
        let (rate, overhead) = match self.medium {
            Medium::Wire => (rate, Duration::ZERO),
            Medium::Radio if frame.to == Mac::BROADCAST => (rate.min(BASIC_RATE), PREAMBLE),
            Medium::Radio => (rate, PREAMBLE + ACK),
        };
        let bits = (ETHERNET_HEADER_LEN + frame.len()) as f64 * 8.0;
        overhead + Duration::from_micros((bits * 1e6 / rate.bits_per_second()).ceil() as u64)
    }

    /// Ends a port's transmission, and adds the copies that were received to `arrivals`.
    pub fn finish(&mut self, agenda: &mut Agenda, port: usize, arrivals: &mut Vec<Arrival>) {
        let Some(mut sending) = self.ports[port].access.sending.take() else { return };
        if sending.frame.to == Mac::BROADCAST {
            for edge in 0..self.ports[port].edges.len() {
                if self.is_received(port, edge, &sending) {
                    arrivals.push(self.arrival(port, edge, &sending.frame));
                }
            }
        } else if !self.is_acknowledged(port, &mut sending, arrivals) {
            if sending.attempts < ATTEMPTS {
                return self.contend(agenda, port, sending);
            }
            if let Some(edge) = self.edge_to(port, sending.frame.to) {
                self.ports[port].edges[edge].failures += 1;
            }
        }
        self.take_next(agenda, port);
    }

    fn is_acknowledged(&mut self, port: usize, sent: &mut Sending, out: &mut Vec<Arrival>) -> bool {
        let Some(edge) = self.edge_to(port, sent.frame.to) else { return false };
        if !self.ports[port].edges[edge].quality.unicast || !self.is_received(port, edge, sent) {
            return false;
        }
        if !std::mem::replace(&mut sent.arrived, true) {
            out.push(self.arrival(port, edge, &sent.frame));
        }
        let peer = self.ports[port].edges[edge].to;
        self.medium == Medium::Wire || self.edge(peer, port).is_some_and(|e| self.survives(peer, e))
    }

    fn is_received(&mut self, port: usize, index: usize, sending: &Sending) -> bool {
        let edge = &self.ports[port].edges[index];
        let garbled = self.ports[edge.to].access.garbled_at.is_some_and(|at| at >= sending.started);
        !garbled && sending.frame.len() <= edge.quality.mtu.into() && self.survives(port, index)
    }

    /// Draws the fate of one frame on an edge, collisions aside.
    fn survives(&mut self, port: usize, index: usize) -> bool {
        if let Some(fading) = self.field.as_ref().and_then(|field| field.fading) {
            let fade_db = &mut self.ports[port].edges[index].fade_db;
            *fade_db = fading.next_loss_db(*fade_db, &mut self.random);
        }
        let edge = &self.ports[port].edges[index];
        let (delivery, signal_dbm) = self.reception(port, edge, edge.fade_db);
        let survives = delivery >= 1.0 || delivery > 0.0 && self.random.random_bool(delivery);
        if survives {
            self.ports[port].edges[index].unread_signal_dbm = signal_dbm;
        }
        survives
    }

    fn arrival(&self, from: usize, edge: usize, frame: &Frame) -> Arrival {
        let edge = &self.ports[from].edges[edge];
        Arrival { from, to: edge.to, frame: frame.clone(), delay: edge.quality.delay }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Link, Network};

    /// Has each sender send 100 frames to node 1 or to all, and returns how many arrive at node 1
    /// and how long that takes.
    fn burst(network: &Network, senders: &[usize], broadcast: bool) -> (usize, Duration) {
        let (mut channel, mut agenda) = (Channel::new(network, 1), Agenda::default());
        let to = if broadcast { Mac::BROADCAST } else { channel.ports[1].port.mac };
        let frame = Frame { to, plane: Plane::Data, bytes: vec![0; 1500], packet: None };
        for &port in senders {
            (0..100).for_each(|_| channel.send(&mut agenda, port, frame.clone()));
        }
        let (mut arrivals, mut last) = (Vec::new(), Time(0));
        while let Some(step) = agenda.next_by(Time(i64::MAX)) {
            last = agenda.now;
            match step {
                Step::Attempt(port) => channel.attempt(&mut agenda, port),
                Step::Finish(port) => channel.finish(&mut agenda, port, &mut arrivals),
                _ => unreachable!(),
            }
        }
        (arrivals.iter().filter(|arrival| arrival.to == 1).count(), last - Time(0))
    }

    #[test]
    fn retries_save_unicasts_but_not_broadcasts_and_never_duplicate() {
        let lossy = Network::default().link(Link::new("a", "b").delivery(0.6, 0.5)).radio();
        assert!((45..75).contains(&burst(&lossy, &[0], true).0));
        assert!((98..=100).contains(&burst(&lossy, &[0], false).0));
    }

    #[test]
    fn neighbours_take_turns_on_the_air() {
        let triangle = Network::of("a-b-c-a").radio();
        let (alone, together) = (burst(&triangle, &[0], true), burst(&triangle, &[0, 2], true));
        assert_eq!((alone.0, together.0), (100, 200));
        assert!((1.9..2.1).contains(&together.1.div_duration_f64(alone.1)));
    }

    #[test]
    fn hidden_terminals_collide_on_radio_and_not_on_wire() {
        assert!(burst(&Network::of("a-b-c").radio(), &[0, 2], true).0 < 10);
        assert_eq!(burst(&Network::of("a-b-c"), &[0, 2], true).0, 200);
    }
}
