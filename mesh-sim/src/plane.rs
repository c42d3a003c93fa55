//! A model of the eBPF forwarding plane. It does what the node wrote, and decides nothing.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use mesh_common::header::{DataHeader, FIXED_LEN, Kind, header_len};
use mesh_proto::io::{
    Alert, AlertCause, GatewayEntry, Identity, LinkCounters, LinkEntry, Plane, Restored,
    RouteEntry, RouteKey, Sighting, Want, Write,
};
use mesh_proto::settings::MultipathMode;
use mesh_proto::{Dbm, LinkLabel, Mac, NodeTag, PortId, Time};
use zerocopy::network_endian::U16;
use zerocopy::{FromBytes, IntoBytes};

use crate::channel::{ETHERNET_HEADER_LEN, Frame};
use crate::traffic::Packet;

/// The least time between two alerts of one cause about one link and source.
const ALERT_GAP: Duration = Duration::from_millis(20);

/// What becomes of a frame or a packet.
pub(crate) enum Verdict {
    Send(PortId, Frame),
    Deliver(Packet),
    /// An echo has come home.
    ToDaemon(Frame),
    Miss(Want, Packet),
    Drop,
}

struct LinkState {
    entry: LinkEntry,
    counters: LinkCounters,
    armed: bool,
}

/// The tables of one node's kernel. They outlive its daemon.
#[derive(Default)]
pub struct Forwarding {
    links: BTreeMap<u16, LinkState>,
    /// Each with whether its next use is to be reported.
    routes: BTreeMap<RouteKey, (RouteEntry, bool)>,
    prefixes: BTreeMap<IpNet, NodeTag>,
    mode: Option<MultipathMode>,
    gateways: Vec<GatewayEntry>,
    tokens: BTreeMap<NodeTag, f64>,
    flows: BTreeMap<usize, NodeTag>,
    /// The bytes sent to the outside through each gateway.
    outbound: BTreeMap<NodeTag, u64>,
    alerted: BTreeMap<(LinkLabel, NodeTag, u8), Time>,
    pub(crate) sightings: Vec<Sighting>,
}

impl Forwarding {
    pub fn link(&self, label: LinkLabel) -> Option<&LinkEntry> {
        self.links.get(&label.slot()).map(|link| &link.entry).filter(|entry| entry.label == label)
    }

    pub fn route(&self, key: RouteKey) -> Option<&RouteEntry> {
        self.routes.get(&key).map(|(entry, _)| entry)
    }

    /// The node that has the longest prefix around `address`.
    pub fn owner(&self, address: IpAddr) -> Option<NodeTag> {
        let mut covering = std::iter::successors(Some(IpNet::from(address)), IpNet::supernet);
        covering.find_map(|prefix| self.prefixes.get(&prefix).copied())
    }

    /// The working gateways, best first.
    pub fn gateways(&self) -> &[GatewayEntry] {
        &self.gateways
    }

    /// Everything that has been written.
    pub fn contents(&self) -> Restored {
        Restored {
            links: self.links.values().map(|link| link.entry.clone()).collect(),
            routes: self.routes.iter().map(|(key, (entry, _))| (*key, entry.clone())).collect(),
            prefixes: self.prefixes.iter().map(|(prefix, node)| (*prefix, *node)).collect(),
            gateways: self.gateways.clone(),
        }
    }

    pub(crate) fn gateway_bytes(&self) -> Vec<(NodeTag, u64)> {
        let bytes = |node| self.outbound.get(&node).copied().unwrap_or(0);
        self.gateways.iter().map(|gateway| (gateway.node, bytes(gateway.node))).collect()
    }

    pub(crate) fn counters(&self, label: LinkLabel) -> Option<LinkCounters> {
        self.link(label).map(|_| self.links[&label.slot()].counters)
    }

    pub(crate) fn write(&mut self, write: Write) {
        match write {
            Write::SetLink(entry) => {
                let counters = self.counters(entry.label).unwrap_or_default();
                self.links.insert(entry.label.slot(), LinkState { entry, counters, armed: true });
            }
            Write::RemoveLink(label) => self.links.retain(|_, link| link.entry.label != label),
            Write::SetRoute(key, entry) => drop(self.routes.insert(key, (entry, true))),
            Write::RemoveRoute(key) => drop(self.routes.remove(&key)),
            Write::SetPrefix(prefix, node) => drop(self.prefixes.insert(prefix, node)),
            Write::RemovePrefix(prefix) => drop(self.prefixes.remove(&prefix)),
            Write::SetGateways(mode, gateways) => {
                self.flows.retain(|_, node| gateways.iter().any(|gateway| gateway.node == *node));
                (self.mode, self.gateways) = (Some(mode), gateways);
            }
        }
    }

    /// Puts a source route on a packet of this node's own.
    pub(crate) fn encapsulate(&mut self, own: &Identity, packet: Packet) -> Verdict {
        let owner = self.owner(packet.to);
        let inside = own.mesh_prefixes.iter().any(|prefix| prefix.contains(&packet.to));
        let Some(node) = owner.or_else(|| if inside { None } else { self.place(packet) }) else {
            return Verdict::Miss(Want::Address(packet.to), packet);
        };
        let key = RouteKey { node, class: packet.class };
        let Some((route, armed)) = self.routes.get_mut(&key) else {
            return Verdict::Miss(Want::Route(key), packet);
        };
        if std::mem::take(armed) {
            self.sightings.push(Sighting::RouteUsed(key));
        }
        let route = route.clone();
        let Some(first) = route.labels.first().and_then(|label| self.link(*label)) else {
            return Verdict::Drop;
        };
        let kind = if packet.to.is_ipv4() { Kind::Ipv4 } else { Kind::Ipv6 };
        let hops = route.labels.len();
        let mut header = DataHeader::new(kind, hops as u8, first.peer_label, own.id.tag(), node);
        header.threshold = route.threshold.0;
        let mut bytes = header.as_bytes().to_vec();
        bytes.extend(route.labels[1..].iter().flat_map(|label| label.0.to_be_bytes()));
        bytes.resize(header_len(hops), 0);
        let frame = Frame { to: first.peer_mac, plane: Plane::Data, bytes, packet: Some(packet) };
        if frame.len() > route.link_mtu.into() {
            return Verdict::Drop;
        }
        if owner.is_none() {
            *self.outbound.entry(node).or_default() += frame.len() as u64;
        }
        self.send(route.labels[0], frame)
    }

    /// Picks a packet's gateway by deficit round robin over the written weights.
    fn place(&mut self, packet: Packet) -> Option<NodeTag> {
        let sticky = self.mode != Some(MultipathMode::Packet);
        if let Some(node) = self.flows.get(&packet.flow).filter(|_| sticky) {
            return Some(*node);
        }
        let serves = |gateway: &&GatewayEntry| match packet.to.is_ipv4() {
            true => gateway.ipv4,
            false => gateway.ipv6,
        };
        let able = self.gateways.iter().filter(serves);
        let total: f64 = able.clone().map(|gateway| f64::from(gateway.weight)).sum();
        let mut richest = (able.clone().next()?.node, f64::MIN);
        if self.mode != Some(MultipathMode::Single) {
            for gateway in able.filter(|gateway| gateway.weight > 0) {
                let tokens = self.tokens.entry(gateway.node).or_default();
                *tokens += f64::from(gateway.weight) / total;
                if *tokens > richest.1 {
                    richest = (gateway.node, *tokens);
                }
            }
            self.tokens.entry(richest.0).and_modify(|tokens| *tokens -= 1.0);
        }
        self.flows.insert(packet.flow, richest.0);
        Some(richest.0)
    }

    /// Relays or delivers a data frame that came from the neighbour `from`.
    pub(crate) fn receive(
        &mut self,
        now: Time,
        own: NodeTag,
        from: (PortId, Mac),
        mut frame: Frame,
    ) -> Verdict {
        let size = frame.len();
        let Some((header, slots)) = parse(&mut frame.bytes) else { return Verdict::Drop };
        let (ingress, index) = (LinkLabel(header.ingress.get()), usize::from(header.index));
        let Some(came) = self.link(ingress).filter(|link| (link.port, link.peer_mac) == from)
        else {
            return Verdict::Drop;
        };
        let next = LinkLabel(slots[index].get());
        let ends_here = index + 1 == slots.len();
        let ours = ends_here && header.destination.get() == own.short();
        let goes = self.link(next).filter(|_| !ends_here);
        let threshold = Dbm(header.threshold);
        let trouble = match goes {
            None if !ours => Some((AlertCause::DeadEnd, next)),
            Some(link) if size > link.mtu.into() => Some((AlertCause::TooBig, next)),
            Some(link) if link.flag.is_some() => Some((AlertCause::Flagged, next)),
            _ if came.signal < threshold => Some((AlertCause::Weak, ingress)),
            Some(link) if link.signal < threshold => Some((AlertCause::Weak, next)),
            _ => None,
        };
        let onward = goes.filter(|link| size <= link.mtu.into()).map(|link| link.peer_label);
        let echo = header.is(Kind::Echo);
        if let Some((cause, link)) = trouble.filter(|_| !echo) {
            let used = slots[..index].iter().rev().map(|slot| LinkLabel(slot.get()));
            let back = std::iter::once(ingress).chain(used).collect();
            let source = NodeTag(header.source.get());
            self.alert(now, Alert { cause, link, source, threshold, back });
        }
        if let Some(peer_label) = onward {
            slots[index] = std::mem::replace(&mut header.ingress, peer_label.0.into());
            header.index += 1;
        }
        if let Some(counters) = frame.packet.and_then(|_| self.note_use(ingress)) {
            counters.rx_packets += 1;
            counters.rx_bytes += (ETHERNET_HEADER_LEN + size) as u64;
        }
        match frame.packet {
            _ if onward.is_some() => self.send(next, frame),
            Some(packet) if ours => Verdict::Deliver(packet),
            None if ours && echo => Verdict::ToDaemon(frame),
            _ => Verdict::Drop,
        }
    }

    fn send(&mut self, label: LinkLabel, mut frame: Frame) -> Verdict {
        if let Some(counters) = frame.packet.and_then(|_| self.note_use(label)) {
            counters.tx_packets += 1;
            counters.tx_bytes += (ETHERNET_HEADER_LEN + frame.len()) as u64;
        }
        let Some(link) = self.link(label) else { return Verdict::Drop };
        frame.to = link.peer_mac;
        Verdict::Send(link.port, frame)
    }

    fn note_use(&mut self, label: LinkLabel) -> Option<&mut LinkCounters> {
        let link = self.links.get_mut(&label.slot())?;
        if std::mem::take(&mut link.armed) {
            self.sightings.push(Sighting::LinkUsed(label));
        }
        Some(&mut link.counters)
    }

    fn alert(&mut self, now: Time, alert: Alert) {
        let key = (alert.link, alert.source, alert.cause as u8);
        let last = self.alerted.entry(key).or_insert(Time::NEVER);
        if now - *last >= ALERT_GAP {
            *last = now;
            self.sightings.push(Sighting::Alert(alert));
        }
    }
}

/// A frame's header and its route, if its index lies within that route.
fn parse(bytes: &mut [u8]) -> Option<(&mut DataHeader, &mut [U16])> {
    let (fixed, rest) = bytes.split_at_mut_checked(FIXED_LEN)?;
    let header = DataHeader::mut_from_bytes(fixed).ok()?;
    let (slots, _) = <[U16]>::mut_from_prefix_with_elems(rest, header.hops.into()).ok()?;
    (header.index < header.hops).then_some((header, slots))
}
