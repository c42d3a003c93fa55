//! Links and their counters.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use aya::Ebpf;
use mesh_common::MAX_LINKS;
use mesh_common::maps::{Link, LinkTraffic, Station};
use mesh_proto::io::{Flag, LinkCounters, LinkEntry};
use mesh_proto::{LinkLabel, Mac, NodeId, PortId};
use zerocopy::transmute;

use super::map::{Array, Counters, Hash, MapFill};

pub struct Links {
    links: Array<Link>,
    traffic: Counters<LinkTraffic>,
    stations: Hash<Station, u8>,
    /// What was written to each slot in use.
    written: BTreeMap<u16, Link>,
    /// For each mesh interface, [`Link::egress`] and [`Link::is_software`].
    egress: BTreeMap<u32, (u8, bool)>,
}

impl Links {
    pub fn take(ebpf: &mut Ebpf) -> Result<Self> {
        let links = Array::<Link>::take(ebpf, "links")?;
        let mut written = BTreeMap::new();
        for slot in 0..MAX_LINKS {
            let link = links.get(slot.into())?;
            if link.label != LinkLabel::NONE {
                written.insert(slot, link);
            }
        }
        Ok(Self {
            links,
            traffic: Counters::take(ebpf, "link_traffic")?,
            stations: Hash::take(ebpf, "stations")?,
            egress: written.values().map(|link| (link.ifindex, egress(link))).collect(),
            written,
        })
    }

    pub fn set(&mut self, entry: &LinkEntry) -> Result<()> {
        ensure!(entry.label != LinkLabel::NONE, "a link needs a label");
        let slot = entry.label.slot();
        let (egress, is_software) =
            *self.egress.get(&entry.port.0).unwrap_or(&(Link::CLOSED, false));
        let mut link = Link {
            label: entry.label,
            peer_label: entry.peer_label,
            ifindex: entry.port.0,
            peer_mac: transmute!(entry.peer_mac.0),
            local_mac: transmute!(entry.local_mac.0),
            mtu: entry.mtu,
            signal: entry.signal,
            flagged: match entry.flag {
                None => 0,
                Some(Flag::Broken) => Link::BROKEN,
                Some(Flag::Drained) => Link::DRAINED,
            },
            egress,
            armed: 1,
            tx_failures: entry.tx_failures,
            neighbor: entry.neighbor.0.into(),
            ..Link::default()
        };
        link.set_software(is_software);
        if !self.has(entry.label) {
            // An array's value is overwritten in place, so the label goes in after all the rest.
            self.vacate(slot)?;
            self.links.set(slot.into(), Link { label: LinkLabel::NONE, ..link })?;
            self.traffic.clear(slot.into())?;
        }
        self.links.set(slot.into(), link)?;
        match self.written.insert(slot, link) {
            Some(old) if station(&old) == station(&link) => return Ok(()),
            Some(old) => self.forget_station(station(&old)),
            None => {}
        }
        self.stations.set(station(&link), 1)
    }

    pub fn remove(&mut self, label: LinkLabel) -> Result<()> {
        if self.has(label) { self.vacate(label.slot()) } else { Ok(()) }
    }

    fn has(&self, label: LinkLabel) -> bool {
        self.written.get(&label.slot()).is_some_and(|link| link.label == label)
    }

    fn vacate(&mut self, slot: u16) -> Result<()> {
        let Some(old) = self.written.remove(&slot) else { return Ok(()) };
        self.forget_station(station(&old));
        self.links.set(slot.into(), Link { label: LinkLabel::NONE, ..old })
    }

    fn forget_station(&mut self, old: Station) {
        if !self.written.values().any(|link| station(link) == old) {
            self.stations.remove(old);
        }
    }

    /// Says how frames reach an interface, for its links now and later.
    pub fn set_egress(&mut self, ifindex: u32, way: u8, is_software: bool) -> Result<()> {
        match way {
            Link::CLOSED => self.egress.remove(&ifindex),
            open => self.egress.insert(ifindex, (open, is_software)),
        };
        for (&slot, link) in &mut self.written {
            if link.ifindex == ifindex && egress(link) != (way, is_software) {
                link.egress = way;
                link.set_software(is_software);
                let armed = self.links.get(slot.into())?.armed;
                self.links.set(slot.into(), Link { armed, ..*link })?;
            }
        }
        Ok(())
    }

    pub fn counters(&self, label: LinkLabel) -> Option<LinkCounters> {
        let cpus = self.has(label).then(|| self.traffic.get(label.slot().into()).ok())??;
        let total = |count: fn(&LinkTraffic) -> u64| cpus.iter().map(count).sum();
        Some(LinkCounters {
            tx_packets: total(|cpu| cpu.sent.packets),
            tx_bytes: total(|cpu| cpu.sent.bytes),
            rx_packets: total(|cpu| cpu.received.packets),
            rx_bytes: total(|cpu| cpu.received.bytes),
            redirect_failures: total(|cpu| cpu.redirect_failures),
        })
    }

    pub fn entries(&self) -> Vec<LinkEntry> {
        let entry = |link: &Link| LinkEntry {
            label: link.label,
            peer_label: link.peer_label,
            port: PortId(link.ifindex),
            local_mac: Mac(transmute!(link.local_mac)),
            peer_mac: Mac(transmute!(link.peer_mac)),
            neighbor: NodeId(link.neighbor.into()),
            mtu: link.mtu,
            signal: link.signal,
            flag: match link.flagged {
                0 => None,
                Link::DRAINED => Some(Flag::Drained),
                _ => Some(Flag::Broken),
            },
            tx_failures: link.tx_failures,
        };
        self.written.values().map(entry).collect()
    }

    pub fn fill(&self) -> MapFill {
        MapFill { name: "links", used: self.written.len(), capacity: MAX_LINKS.into(), refused: 0 }
    }
}

fn egress(link: &Link) -> (u8, bool) {
    (link.egress, link.is_software())
}

fn station(link: &Link) -> Station {
    Station { ifindex: link.ifindex, mac: link.peer_mac, reserved: 0 }
}
