//! Tells the node whether its uplink works, and routes its own traffic as the node then decides.

use std::future::pending;

use anyhow::{Context, Result};
use mesh_proto::{Bitrate, Detour, Families, Family, Node, Time, Uplink};

use super::health::Verdict;
use super::netfilter;
use super::probe::Prober;
use super::rules::{MESH_MARK, Steering};
use super::uplink::Addressing;
use crate::config::{Config, Gateway};
use crate::host::{self, MESH0, Netlink};

/// The capacity of an uplink for which neither the config nor the port gives one.
const DEFAULT_CAPACITY: Bitrate = Bitrate::mbit(100);

pub struct Watch {
    netlink: Netlink,
    name: String,
    /// The uplink's index, while it exists.
    index: Option<u32>,
    /// The default route into the mesh, for each family that the node has a part in.
    routes: Families<Option<host::Route>>,
    probers: Families<Option<Prober>>,
    addressing: Addressing,
    speed: Option<Bitrate>,
    /// An earlier daemon was the gateway here.
    restarted: bool,
    /// How the node wants its own traffic routed, once the uplink's state is known.
    detours: Option<Families<Detour>>,
    /// What the rules were last made from.
    steered: Vec<Steering>,
}

impl Watch {
    pub async fn new(netlink: &Netlink, config: &Config, gateway: &Gateway) -> Result<Self> {
        let mut probers = Families::<Option<Prober>>::default();
        for family in Family::ALL {
            let mut hosts = gateway.probe.clone();
            hosts.retain(|host| Family::of(*host) == family);
            if !hosts.is_empty() {
                let prober = Prober::new(family, &gateway.uplink, hosts, gateway.probe_interval);
                probers[family] =
                    Some(prober.with_context(|| format!("cannot probe over {family}"))?);
            }
        }
        Ok(Self {
            netlink: netlink.clone(),
            name: gateway.uplink.clone(),
            routes: Families::from_fn(|family| host::default_route(config, family)),
            index: None,
            probers,
            addressing: Addressing::default(),
            speed: None,
            restarted: super::rules::exist(&netlink.handle).await,
            detours: None,
            steered: Vec::new(),
        })
    }

    /// Probes until a verdict changes. It can be cancelled and called again.
    pub async fn probe(&mut self) {
        let [ipv4, ipv6] = &mut self.probers.0;
        tokio::select! {
            () = verdict_changed(ipv4) => {}
            () = verdict_changed(ipv6) => {}
        }
    }

    /// Reads the addresses and routes of the uplink, which has this index if it exists.
    pub async fn read_uplink(&mut self, index: Option<u32>) {
        self.index = index;
        self.speed = mesh_datapath::link_speed(&self.name);
        self.addressing = match index {
            Some(index) => Addressing::read(&self.netlink.handle, index).await,
            None => Addressing::default(),
        };
    }

    fn verdict(&self, family: Family) -> Option<Verdict> {
        self.probers[family].as_ref().map(Prober::verdict)
    }

    /// A family without probes of its own shares the other's fate, if the uplink routes it at all.
    fn serves(&self, family: Family) -> bool {
        let any_works = Family::ALL.iter().any(|it| self.verdict(*it) == Some(Verdict::Working));
        self.routes[family].is_some()
            && match self.verdict(family) {
                Some(verdict) => verdict == Verdict::Working,
                None => any_works && self.addressing.source[family].is_some(),
            }
    }

    /// Passes the uplink's state to the node. Returns whether the node wants other routing.
    pub fn decide(&mut self, now: Time, node: &mut Node, gateway: &Gateway) -> bool {
        let settled = Family::ALL.iter().all(|it| self.verdict(*it) != Some(Verdict::Unknown));
        // After a restart, a family that is a moment late would be withdrawn and lose its flows.
        if !settled && self.restarted {
            return false;
        }
        node.set_uplink(now, self.offer(gateway));
        let detours = settled.then(|| Families::from_fn(|family| node.detour(family)));
        let before = std::mem::replace(&mut self.detours, detours);
        for family in Family::ALL {
            let possible =
                |all: &Option<Families<Detour>>| all.as_ref().map(|it| it[family].possible);
            if (possible(&before), possible(&self.detours)) == (Some(true), Some(false))
                && let Err(error) = netfilter::forget_connections(family, MESH_MARK)
            {
                tracing::debug!("cannot end the connections through other gateways: {error}");
            }
        }
        before != self.detours
    }

    fn offer(&self, gateway: &Gateway) -> Option<Uplink> {
        let own = |family| self.addressing.source[family].filter(|_| self.serves(family));
        let wired = match gateway.wired_address {
            Some(address) => vec![address],
            None => Family::ALL.into_iter().filter_map(own).collect(),
        };
        let uplink = Uplink {
            capacity: gateway.capacity.or(self.speed).unwrap_or(DEFAULT_CAPACITY),
            standby: gateway.standby,
            ipv4: self.serves(Family::Ipv4),
            ipv6: self.serves(Family::Ipv6),
            source_prefixes: gateway.source_prefixes.clone(),
            wired,
            ..Uplink::default()
        };
        (uplink.ipv4 || uplink.ipv6).then_some(uplink)
    }

    pub fn problem(&self) -> Option<String> {
        let dead = Family::ALL.into_iter().filter(|it| self.verdict(*it) == Some(Verdict::Dead));
        let families = dead.map(|family| family.to_string()).collect::<Vec<_>>().join(" or ");
        let name = &self.name;
        (!families.is_empty()).then(|| match self.index {
            None => format!(
                "the uplink {name} does not exist, so this node is no gateway until it does"
            ),
            Some(_) => format!(
                "{name} gets no answer to probes over {families}, so this node is no gateway for \
                 that; check the uplink's default route, and that `gateway.probe` answers pings"
            ),
        })
    }

    /// Makes the routing rules agree. Returns whether another program had changed them.
    pub async fn steer(&mut self, mesh_index: Option<u32>) -> Result<bool> {
        let mesh_index = mesh_index.with_context(|| format!("{MESH0} is missing"))?;
        let steering = |family| {
            Some(Steering {
                family,
                route: self.routes[family]?,
                mesh_index,
                uplink_addresses: self.addressing.addresses.clone(),
                detour: self.detours.as_ref().map(|detours| detours[family].clone()),
            })
        };
        let wanted: Vec<_> = Family::ALL.into_iter().filter_map(steering).collect();
        let before = std::mem::take(&mut self.steered);
        let mut repaired = false;
        for steering in &wanted {
            let earlier = before.iter().find(|earlier| earlier.family == steering.family);
            let added = steering.apply(&self.netlink.handle).await?;
            repaired |= added && earlier == Some(steering);
            if steering.is_detour() != earlier.is_some_and(Steering::is_detour) {
                let way = if steering.is_detour() { "other gateways" } else { &self.name };
                tracing::info!("this node's new {} connections leave by {way}", steering.family);
            }
        }
        self.steered = wanted;
        Ok(repaired)
    }
}

async fn verdict_changed(prober: &mut Option<Prober>) {
    match prober {
        Some(prober) => prober.changed().await,
        None => pending().await,
    }
}
