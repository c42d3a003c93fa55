//! The channel: who hears whom, and how well.

mod access;
mod drift;
mod field;

use std::time::Duration;

use mesh_proto::io::{Plane, Port, RadioReading};
use mesh_proto::{Bitrate, Dbm, Mac, PortId, Time};
use rand::{Rng, SeedableRng};
use rand_pcg::Pcg64Mcg;

use self::access::Access;
pub use self::drift::Drift;
use self::field::Walk;
pub use self::field::{Fading, Field};
use crate::network::PORT_MTU;
use crate::traffic::Packet;
use crate::{Medium, Network, Quality};

pub(crate) const ETHERNET_HEADER_LEN: usize = 14;

/// A frame on its way between two ports.
#[derive(Clone)]
pub(crate) struct Frame {
    pub to: Mac,
    pub plane: Plane,
    /// All of a frame that a node built. Of a user's packet, only the data header.
    pub bytes: Vec<u8>,
    pub packet: Option<Packet>,
}

impl Frame {
    /// Its size without the Ethernet header.
    pub fn len(&self) -> usize {
        self.bytes.len() + self.packet.map_or(0, |packet| usize::from(packet.bytes))
    }
}

/// A frame that has crossed a link. The numbers index [`Channel::ports`].
pub(crate) struct Arrival {
    pub from: usize,
    pub to: usize,
    pub frame: Frame,
    pub delay: Duration,
}

/// One direction of a link, kept by the port that sends on it.
pub(crate) struct Edge {
    pub to: usize,
    pub quality: Quality,
    pub cut: bool,
    /// Its signal and delivery follow from the distance.
    placed: bool,
    fade_db: f64,
    /// The power to which drift has raised its delivery.
    drift: f64,
    /// The signal of the last frame that arrived, until the far port's driver reads it.
    unread_signal_dbm: Option<f64>,
    /// Frames given up on since the last reading.
    failures: u32,
}

impl Edge {
    fn new(to: usize, quality: Quality, placed: bool) -> Self {
        Self {
            to,
            quality,
            cut: false,
            placed,
            fade_db: 0.0,
            drift: 1.0,
            unread_signal_dbm: None,
            failures: 0,
        }
    }

    fn delivery(&self) -> f64 {
        let stated = self.quality.delivery;
        if self.drift == 1.0 { stated } else { stated.powf(self.drift) }
    }
}

/// One interface of one node.
pub(crate) struct Interface {
    pub host: usize,
    pub id: PortId,
    pub port: Port,
    pub powered: bool,
    pub edges: Vec<Edge>,
    access: Access,
}

impl Interface {
    fn new(host: usize, number: u8, speed: Bitrate) -> Self {
        let [_, a, b, c] = (host as u32 + 1).to_be_bytes();
        let port = Port {
            name: format!("port{number}"),
            mac: Mac([2, 0, a, b, c, number]),
            mtu: PORT_MTU,
            carrier: true,
            configured_bitrate: None,
            speed: Some(speed),
            channel: None,
        };
        let (id, access) = (PortId(number.into()), Access::default());
        Self { host, id, port, powered: true, edges: Vec::new(), access }
    }

    fn works(&self) -> bool {
        self.powered && self.port.carrier
    }
}

pub(crate) struct Channel {
    pub ports: Vec<Interface>,
    /// The ports of each host, in the order of their numbers.
    pub ports_of: Vec<Vec<usize>>,
    pub medium: Medium,
    pub field: Option<Field>,
    bitrate: Bitrate,
    walks: Vec<Walk>,
    places: Vec<[f64; 2]>,
    placed_at: Time,
    random: Pcg64Mcg,
    /// With its own randomness, so that a seed gives the same drift whatever the protocol does.
    drift: Option<(Drift, Pcg64Mcg)>,
}

impl Channel {
    /// Places are worked out anew when they are this old: 2 cm at 20 m/s.
    const PLACE_LIFE: Duration = Duration::from_millis(1);

    pub fn new(network: &Network, seed: u64) -> Self {
        let mut channel = Self {
            ports: Vec::new(),
            ports_of: vec![Vec::new(); network.members.len()],
            medium: network.medium,
            field: network.field.clone(),
            bitrate: network.bitrate,
            walks: Vec::new(),
            places: Vec::new(),
            placed_at: Time::NEVER,
            random: Pcg64Mcg::seed_from_u64(seed),
            drift: network.drift.map(|drift| (drift, Pcg64Mcg::seed_from_u64(!seed))),
        };
        for host in 0..network.members.len() {
            channel.port_or_new(host, 0);
        }
        for link in &network.links {
            let ends = link.ends.each_ref();
            let [a, b] = ends.map(|(name, port)| channel.port_or_new(network.indices[name], *port));
            channel.ports[a].edges.push(Edge::new(b, link.quality[0], false));
            channel.ports[b].edges.push(Edge::new(a, link.quality[1], false));
        }
        if let Some(field) = &network.field {
            channel.link_by_distance(network, field);
        }
        if network.medium == Medium::Radio {
            channel.tune();
        }
        channel
    }

    /// Radios that hear each other, directly or through others, are on one frequency. No other
    /// radio disturbs them, so each such group has its own.
    fn tune(&mut self) {
        let mut frequencies = (2412..u16::MAX).cycle();
        for first in 0..self.ports.len() {
            if self.ports[first].port.channel.is_some() {
                continue;
            }
            let (mhz, mut open) = (frequencies.next(), vec![first]);
            while let Some(port) = open.pop() {
                if std::mem::replace(&mut self.ports[port].port.channel, mhz).is_none() {
                    open.extend(self.ports[port].edges.iter().map(|edge| edge.to));
                }
            }
        }
    }

    /// Takes every link one step along its drift.
    pub fn drift(&mut self) {
        let Some((drift, random)) = &mut self.drift else { return };
        for edge in self.ports.iter_mut().flat_map(|port| &mut port.edges) {
            edge.drift = drift.step(edge.drift, random);
        }
    }

    fn port_or_new(&mut self, host: usize, number: u8) -> usize {
        while self.ports_of[host].len() <= usize::from(number) {
            let next = self.ports_of[host].len() as u8;
            self.ports_of[host].push(self.ports.len());
            self.ports.push(Interface::new(host, next, self.bitrate));
        }
        self.ports_of[host][usize::from(number)]
    }

    fn link_by_distance(&mut self, network: &Network, field: &Field) {
        let walk = |member: &crate::Member| Walk::new(field, member.position, self.random.random());
        self.walks = network.members.iter().map(walk).collect();
        self.places = self.walks.iter_mut().map(|walk| walk.place(field, Time(0))).collect();
        // Port `i` is the first port of host `i`.
        for (a, &here) in self.places.iter().enumerate() {
            for (b, &there) in self.places.iter().enumerate() {
                if a != b
                    && (field.moves() || field.reaches(here, there))
                    && self.edge(a, b).is_none()
                {
                    self.ports[a].edges.push(Edge::new(b, Quality::default(), true));
                }
            }
        }
    }

    /// Moves the nodes to where they are at `now`.
    pub fn advance(&mut self, now: Time) {
        let Some(field) = self.field.as_ref().filter(|field| field.moves()) else { return };
        if now - self.placed_at >= Self::PLACE_LIFE {
            self.placed_at = now;
            for (walk, place) in self.walks.iter_mut().zip(&mut self.places) {
                *place = walk.place(field, now);
            }
        }
    }

    pub fn port(&self, host: usize, id: PortId) -> Option<usize> {
        self.ports_of[host].get(id.0 as usize).copied()
    }

    fn edge(&self, from: usize, to: usize) -> Option<usize> {
        self.ports[from].edges.iter().position(|edge| edge.to == to)
    }

    /// The place among a port's edges of the one that leads to `mac`.
    pub fn edge_to(&self, from: usize, mac: Mac) -> Option<usize> {
        self.ports[from].edges.iter().position(|edge| self.ports[edge.to].port.mac == mac)
    }

    /// The delivery ratio and signal of an edge, under a further loss of `loss_db`.
    fn reception(&self, from: usize, edge: &Edge, loss_db: f64) -> (f64, Option<f64>) {
        if edge.cut || !self.ports[from].works() || !self.ports[edge.to].works() {
            return (0.0, None);
        }
        let Some(field) = self.field.as_ref().filter(|_| edge.placed) else {
            return (edge.delivery(), edge.quality.signal_dbm);
        };
        let (here, there) = (self.places[from], self.places[edge.to]);
        if !field.reaches(here, there) {
            return (0.0, None);
        }
        let signal = field.signal_dbm(here, there) - loss_db;
        (field.delivery(signal) * edge.delivery(), Some(signal))
    }

    /// The true ETT of a link in µs with the penalty for its delay, if it works both ways.
    /// Fades and collisions do not count.
    pub fn true_ett_us(&self, from: usize, edge: &Edge) -> Option<f64> {
        let forward = self.reception(from, edge, 0.0).0;
        if forward == 0.0 || !edge.quality.unicast {
            return None;
        }
        let back = &self.ports[edge.to].edges[self.edge(edge.to, from)?];
        let both = forward * self.reception(edge.to, back, 0.0).0;
        let bitrate = edge.quality.bitrate.unwrap_or(self.bitrate).bits_per_second();
        let round_trip_ms = (edge.quality.delay + back.quality.delay).as_secs_f64() * 1e3;
        let delayed = 1.0 + 6.0 * ((round_trip_ms - 10.0) / 110.0).clamp(0.0, 1.0).powi(2);
        (both > 0.0 && back.quality.unicast).then(|| delayed * 1500.0 * 8.0 * 1e6 / bitrate / both)
    }

    /// What a port's driver says about one of its edges. A wire tells only what a link report
    /// would: a stated bitrate or signal.
    pub fn read(&mut self, now: Time, port: usize, edge: usize) -> Option<(Mac, RadioReading)> {
        let Edge { to, quality: Quality { bitrate, signal_dbm, .. }, .. } =
            self.ports[port].edges[edge];
        let mac = self.ports[to].port.mac;
        if self.medium == Medium::Wire {
            let signal = signal_dbm.map(Dbm::new);
            let reading = RadioReading { bitrate, signal, ..Default::default() };
            return (reading != RadioReading::default()).then_some((mac, reading));
        }
        let back = self.edge(to, port)?;
        let signal = self.ports[to].edges[back].unread_signal_dbm.take().map(Dbm::new);
        let failures = Some(std::mem::take(&mut self.ports[port].edges[edge].failures));
        let busy = Some(self.ports[port].access.busy_share(now));
        Some((mac, RadioReading { signal, busy, bitrate, failures }))
    }
}
