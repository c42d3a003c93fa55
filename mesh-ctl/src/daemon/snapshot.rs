//! The node's whole state at one moment.

use anyhow::Result;
use mesh_client::{Interface, PolicyStatus, Radio, Status};
use mesh_datapath::{Hook, PortStatus, Stats};
use mesh_proto::event::{Counter, EventKind};
use mesh_proto::view::{Gateway, LinkState, Neighbor, Route};
use prometheus::{Histogram, HistogramOpts};
use strum::IntoEnumIterator;

use super::Daemon;

/// All that there is to show or export.
pub struct Snapshot {
    pub interfaces: Vec<Interface>,
    pub neighbors: Vec<Neighbor>,
    pub routes: Vec<Route>,
    pub gateways: Vec<Gateway>,
    pub radios: Vec<Radio>,
    /// Those of the config, without the ones that applications' socket marks add.
    pub policies: Vec<PolicyStatus>,
    /// `None` unless the node is a gateway.
    pub uplink_works: Option<bool>,
    pub counters: Vec<(Counter, u64)>,
    pub events: Vec<(EventKind, u64)>,
    pub discovery_times: Histogram,
    /// The forwarding plane's drops, map fill, gateway tokens and traffic by class.
    pub kernel: Stats,
}

#[cfg(test)]
impl Snapshot {
    pub fn empty() -> Self {
        Self {
            interfaces: Vec::new(),
            neighbors: Vec::new(),
            routes: Vec::new(),
            gateways: Vec::new(),
            radios: Vec::new(),
            policies: Vec::new(),
            uplink_works: None,
            counters: Vec::new(),
            events: Vec::new(),
            discovery_times: discovery_histogram(),
            kernel: Stats::default(),
        }
    }
}

pub fn discovery_histogram() -> Histogram {
    let help = "Time from the start of a search to its first route.";
    let buckets = vec![0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0];
    Histogram::with_opts(HistogramOpts::new("mesh_discovery_seconds", help).buckets(buckets))
        .expect("the name is valid and the buckets rise")
}

fn gateway_counters(kernel: &Stats) -> [(&'static str, u64); 4] {
    [
        ("flow_overflows", kernel.flow_overflows),
        ("reorder_held", kernel.reorder.held),
        ("reorder_timeouts", kernel.reorder.timeouts),
        ("reorder_overflows", kernel.reorder.overflows),
    ]
}

impl Daemon {
    pub fn snapshot(&mut self) -> Result<Snapshot> {
        let mut policies = self.policy_list()?;
        policies.retain(|row| self.config().policies.iter().any(|it| it.name == row.policy.name));
        Ok(Snapshot {
            interfaces: self
                .datapath
                .ports()
                .into_iter()
                .filter_map(|p| self.interface(p))
                .collect(),
            neighbors: self.neighbors(),
            routes: self.node.routes(),
            gateways: self.gateways(),
            radios: self.radios(),
            policies,
            uplink_works: self.config().gateway.as_ref().map(|_| self.node.has_uplink()),
            counters: Counter::iter().map(|counter| (counter, self.node.count(counter))).collect(),
            events: EventKind::iter().map(|kind| (kind, self.journal.count(kind))).collect(),
            discovery_times: self.discovery_times.clone(),
            kernel: self.datapath.stats()?,
        })
    }

    pub(super) fn status(&mut self) -> Result<Status> {
        let snapshot = self.snapshot()?;
        let named = |name: &str, count: &u64| (name.to_owned(), *count);
        let counters = snapshot.counters.iter().map(|(what, n)| named(what.into(), n));
        let (problems, notes) = self.diagnose(&snapshot);
        Ok(Status {
            address: self.config().identity().id,
            version: env!("CARGO_PKG_VERSION").into(),
            uptime_s: self.started.elapsed().as_secs(),
            problems,
            notes,
            neighbors: snapshot.neighbors.iter().filter(|link| link.state == LinkState::Up).count(),
            routes: snapshot.routes.iter().filter(|route| route.active).count(),
            gateways: snapshot.gateways.len(),
            counters: counters
                .chain(gateway_counters(&snapshot.kernel).map(|(what, n)| named(what, &n)))
                .collect(),
            events: snapshot.events.iter().map(|(kind, n)| named(kind.into(), n)).collect(),
            drops: snapshot.kernel.drops.iter().map(|(why, n)| named(why.name(), n)).collect(),
            interfaces: snapshot.interfaces,
        })
    }

    /// The node's links, with the kernel's counts as they are now.
    pub(super) fn neighbors(&self) -> Vec<Neighbor> {
        let mut neighbors = self.node.neighbors();
        for link in &mut neighbors {
            if let Some(now) = self.datapath.counters(mesh_proto::LinkLabel(link.label)) {
                (link.tx_packets, link.tx_bytes) = (now.tx_packets, now.tx_bytes);
                (link.rx_packets, link.rx_bytes) = (now.rx_packets, now.rx_bytes);
            }
        }
        neighbors
    }

    /// The node's gateways, with what the kernel has sent to each.
    pub(super) fn gateways(&self) -> Vec<Gateway> {
        let (mut gateways, sent) = (self.node.gateways(), self.datapath.gateway_stats());
        for gateway in &mut gateways {
            let stats = sent.iter().find(|stats| stats.node == gateway.address.tag());
            gateway.tx_bytes = stats.map_or(gateway.tx_bytes, |stats| stats.sent.bytes);
            gateway.rx_bytes = stats.map_or(gateway.rx_bytes, |stats| stats.received.bytes);
        }
        gateways
    }

    fn interface(&self, status: PortStatus) -> Option<Interface> {
        let port = self.ports.get(&status.port)?;
        let bitrate = port.configured_bitrate.or(port.speed);
        Some(Interface {
            name: status.name,
            mac: port.mac.to_string(),
            mtu: port.mtu,
            carrier: port.carrier,
            bitrate_mbit: bitrate.map(|rate| rate.bits_per_second() / 1e6),
            datapath: status.hook.to_string().to_lowercase(),
            datapath_reason: (status.hook != Hook::Xdp).then_some(status.reason),
        })
    }
}
