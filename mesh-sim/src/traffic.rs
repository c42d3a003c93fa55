//! Users' packets, and what became of them.

use std::net::IpAddr;
use std::time::Duration;

use mesh_proto::Time;
use mesh_proto::io::Class;

use crate::agenda::Step;
use crate::window::{self, Window};
use crate::{OUTSIDE, Sim};

/// The size of a saturating flow's acknowledgements.
const ACK_BYTES: u16 = 52;

/// An IP packet, without its bytes.
#[derive(Clone, Copy)]
pub(crate) struct Packet {
    pub flow: usize,
    pub to: IpAddr,
    pub class: Class,
    pub bytes: u16,
    pub sent: Time,
    /// Its place in its flow.
    pub number: u64,
    /// It is on its way back to the flow's source.
    pub is_answer: bool,
}

/// Packets at a constant rate.
#[derive(Clone, Debug)]
pub struct Flow {
    pub from: String,
    pub to: IpAddr,
    /// Zero for a flow that is [saturating](Flow::saturating).
    pub interval: Duration,
    /// The size of each IP packet.
    pub bytes: u16,
    pub class: Class,
    /// How many packets to send.
    pub packets: u64,
}

impl Flow {
    /// Endless packets of 512 bytes, ten a second.
    pub fn new(from: &str, to: IpAddr) -> Self {
        let interval = Duration::from_millis(100);
        let (from, class) = (from.into(), Class::DEFAULT);
        Self { from, to, interval, bytes: 512, class, packets: u64::MAX }
    }

    pub fn per_second(self, packets: f64) -> Self {
        Self { interval: Duration::from_secs_f64(1.0 / packets), ..self }
    }

    /// Full packets as fast as their acknowledgements allow, under TCP Reno's window.
    pub fn saturating(self) -> Self {
        Self { interval: Duration::ZERO, bytes: 1500, ..self }
    }
}

/// Names a flow that was started.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FlowId(usize);

/// The fate of a flow's packets so far.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Tally {
    pub sent: u64,
    pub delivered: u64,
    /// Answered with ICMP unreachable.
    pub rejected: u64,
    /// The sum over the delivered packets, with any wait for a route.
    pub total_delay: Duration,
    /// The node that took delivery of the last one.
    pub last_receiver: Option<String>,
}

impl Tally {
    /// Packets that were dropped, rejected, or are still on their way.
    pub fn missing(&self) -> u64 {
        self.sent - self.delivered
    }
}

pub(crate) struct Stream {
    pub flow: Flow,
    pub host: usize,
    pub tally: Tally,
    pace: Pace,
}

enum Pace {
    Steady,
    /// Each packet is sent back, and counts as delivered if it is home within this time.
    Pings(Duration),
    Saturating(Window),
}

impl Sim {
    /// Starts a flow now.
    pub fn start_flow(&mut self, flow: Flow) -> FlowId {
        self.plan_flow(flow, self.now())
    }

    pub(crate) fn plan_flow(&mut self, flow: Flow, start: Time) -> FlowId {
        let (index, host) = (self.streams.len(), self.index(&flow.from));
        let saturates = flow.interval.is_zero();
        let pace = if saturates { Pace::Saturating(Window::new(start)) } else { Pace::Steady };
        self.streams.push(Stream { flow, host, tally: Tally::default(), pace });
        self.agenda.plan(start, Step::Emit(index));
        FlowId(index)
    }

    /// Starts a flow `after` some time, whose receiver answers each packet. Its tally counts a
    /// packet as delivered when the answer is back within `timeout`.
    pub fn start_pings(&mut self, flow: Flow, after: Duration, timeout: Duration) -> FlowId {
        assert!(!flow.interval.is_zero(), "pings need an interval");
        let id = self.plan_flow(flow, self.now() + after);
        self.streams[id.0].pace = Pace::Pings(timeout);
        id
    }

    /// Starts a flow of small packets from one node to another.
    pub fn flow(&mut self, from: &str, to: &str, per_second: f64) -> FlowId {
        self.start_flow(Flow::new(from, self.id(to).0).per_second(per_second))
    }

    pub fn stop_flow(&mut self, flow: FlowId) {
        self.streams[flow.0].flow.packets = 0;
    }

    pub fn tally(&self, flow: FlowId) -> &Tally {
        &self.streams[flow.0].tally
    }

    /// Sends one packet to a node, and runs until it arrives, is rejected, or 5 s have passed.
    pub fn ping(&mut self, from: &str, to: &str) -> bool {
        self.ping_address(from, self.id(to).0)
    }

    /// As [`Sim::ping`], through a gateway.
    pub fn ping_outside(&mut self, from: &str) -> bool {
        self.ping_address(from, OUTSIDE)
    }

    /// As [`Sim::ping`], to any address.
    pub fn ping_address(&mut self, from: &str, to: IpAddr) -> bool {
        let flow = self.start_flow(Flow { packets: 1, ..Flow::new(from, to) });
        self.run_until(5.0, |sim| sim.tally(flow).delivered + sim.tally(flow).rejected > 0);
        self.tally(flow).delivered > 0
    }

    pub(crate) fn emit(&mut self, index: usize) {
        let now = self.now();
        let Stream { flow, host, tally, pace } = &mut self.streams[index];
        let host = *host;
        if tally.sent >= flow.packets {
            return;
        } else if let Pace::Saturating(window) = pace {
            window.check_timeout(now);
            self.agenda.plan(now + window::TIMEOUT / 4, Step::Emit(index));
            self.fill_window(index);
        } else {
            self.agenda.plan(now + flow.interval, Step::Emit(index));
            self.send_next(index);
        }
        self.settle(host);
    }

    fn send_next(&mut self, index: usize) {
        let Stream { flow: Flow { to, class, bytes, .. }, host, ref mut tally, .. } =
            self.streams[index];
        let (sent, number) = (self.agenda.now, tally.sent);
        tally.sent += 1;
        self.originate(
            host,
            Packet { flow: index, to, class, bytes, sent, number, is_answer: false },
        );
    }

    fn fill_window(&mut self, index: usize) {
        while let Stream { flow, tally, pace: Pace::Saturating(window), .. } =
            &mut self.streams[index]
            && tally.sent < flow.packets
            && window.admit()
        {
            self.send_next(index);
        }
    }

    /// Takes a packet that ended at a host, if that host has its address or a way out for it.
    pub(crate) fn deliver(&mut self, host: usize, packet: Packet) {
        if !self.hosts[host].accepts(packet.to) {
            return;
        }
        let (now, stream) = (self.agenda.now, &mut self.streams[packet.flow]);
        let to = self.hosts[stream.host].member.identity.id.0;
        let answer = Packet { to, is_answer: true, ..packet };
        match (&mut stream.pace, packet.is_answer) {
            (Pace::Pings(_), false) => self.originate(host, answer),
            (Pace::Pings(timeout), true) if now - packet.sent > *timeout => {}
            (Pace::Pings(_) | Pace::Steady, _) => self.count_delivery(host, packet),
            // A flow that ends where it starts would be acknowledged without end in one instant.
            (Pace::Saturating(_), false) if host == stream.host => {
                self.count_delivery(host, packet)
            }
            (Pace::Saturating(_), false) => {
                self.count_delivery(host, packet);
                self.originate(host, Packet { bytes: ACK_BYTES, ..answer });
            }
            (Pace::Saturating(window), true) => {
                window.acknowledge(now, packet.number);
                self.fill_window(packet.flow);
            }
        }
    }

    fn count_delivery(&mut self, host: usize, packet: Packet) {
        let (name, tally) = (&self.hosts[host].member.name, &mut self.streams[packet.flow].tally);
        tally.delivered += 1;
        tally.total_delay += self.agenda.now - packet.sent;
        if tally.last_receiver.as_ref() != Some(name) {
            tally.last_receiver = Some(name.clone());
        }
    }
}
