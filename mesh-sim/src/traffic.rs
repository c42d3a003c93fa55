//! Users' packets, and what became of them.

use std::net::IpAddr;
use std::time::Duration;

use mesh_proto::Time;
use mesh_proto::io::Class;

use crate::agenda::Step;
use crate::{OUTSIDE, Sim};

/// An IP packet, without its bytes.
#[derive(Clone, Copy)]
pub(crate) struct Packet {
    pub flow: usize,
    pub to: IpAddr,
    pub class: Class,
    pub bytes: u16,
    pub sent: Time,
}

/// Packets at a constant rate.
#[derive(Clone, Debug)]
pub struct Flow {
    pub from: String,
    pub to: IpAddr,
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
}

impl Sim {
    /// Starts a flow now.
    pub fn start_flow(&mut self, flow: Flow) -> FlowId {
        self.plan_flow(flow, self.now())
    }

    pub(crate) fn plan_flow(&mut self, flow: Flow, start: Time) -> FlowId {
        let (index, host) = (self.streams.len(), self.index(&flow.from));
        self.streams.push(Stream { flow, host, tally: Tally::default() });
        self.agenda.plan(start, Step::Emit(index));
        FlowId(index)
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
        let sent = self.now();
        let Stream { flow, host, tally } = &mut self.streams[index];
        if tally.sent >= flow.packets {
            return;
        }
        tally.sent += 1;
        self.agenda.plan(sent + flow.interval, Step::Emit(index));
        let (host, Flow { to, class, bytes, .. }) = (*host, &*flow);
        let packet = Packet { flow: index, to: *to, class: *class, bytes: *bytes, sent };
        self.originate(host, packet);
        self.settle(host);
    }

    /// Counts a packet that ended at a host, if that host has its address or a way out for it.
    pub(crate) fn deliver(&mut self, host: usize, packet: Packet) {
        let member = &self.hosts[host].member;
        let tally = &mut self.streams[packet.flow].tally;
        if self.hosts[host].accepts(packet.to) {
            tally.delivered += 1;
            tally.total_delay += self.agenda.now - packet.sent;
            if tally.last_receiver.as_ref() != Some(&member.name) {
                tally.last_receiver = Some(member.name.clone());
            }
        }
    }
}
