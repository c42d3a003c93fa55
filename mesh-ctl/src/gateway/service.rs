//! Whether the gateway serves one address family, and if not, why.

use std::net::IpAddr;
use std::time::Instant;

use anyhow::{Context, Result};
use mesh_client::UplinkFamily;
use mesh_proto::Family;

use super::fault::Fault;
use super::health::{Health, Verdict};
use super::passage::{Passage, Setting};
use super::probe::Prober;
use super::sample::Inlet;
use crate::config::Gateway;
use crate::host::{self, Link};

pub struct Service {
    family: Family,
    /// `None` if no probe host is of this family.
    pub prober: Option<Prober>,
    passage: Option<Passage>,
    pub routing: Routing,
    /// Since when the uplink has had no address of the family.
    unnumbered: Option<Instant>,
}

/// What the config and the kernel say of the family.
#[derive(Default)]
pub struct Routing {
    /// The default route into the mesh, if the node has a part in the family.
    pub into_mesh: Option<host::Route>,
    /// The source of samples, if the mesh has addresses of the family.
    pub stand_in: Option<IpAddr>,
    /// The uplink's address, if it has a default route.
    pub source: Option<IpAddr>,
    /// The interface that users' packets are routed to.
    pub exit: Option<String>,
}

impl Service {
    pub fn new(family: Family, gateway: &Gateway) -> Result<Self> {
        let mut hosts = gateway.probe.clone();
        hosts.retain(|host| Family::of(*host) == family);
        let probe = |hosts| Prober::new(family, &gateway.uplink, hosts, gateway.probe_interval);
        let prober = (!hosts.is_empty()).then(|| probe(hosts)).transpose();
        let prober = prober.with_context(|| format!("cannot probe over {family}"))?;
        Ok(Self { family, prober, passage: None, routing: Routing::default(), unnumbered: None })
    }

    pub fn set_numbered(&mut self, has_address: bool) {
        self.unnumbered = self.unnumbered.or(Some(Instant::now())).filter(|_| !has_address);
    }

    /// Whether the uplink has proved to work with another interface's address.
    pub fn borrows_address(&self) -> bool {
        let probed = self.prober.as_ref().zip(self.unnumbered);
        probed.is_some_and(|(prober, since)| prober.health.is_answered_since(since))
    }

    /// Whether the operator means the family to be served.
    fn is_wanted(&self) -> bool {
        self.routing.into_mesh.is_some() && (self.prober.is_some() || self.routing.source.is_some())
    }

    pub fn healths(&mut self) -> impl Iterator<Item = &mut Health> {
        let own = self.prober.iter_mut().map(|prober| &mut prober.health);
        own.chain(self.passage.iter_mut().flat_map(Passage::healths))
    }

    fn verdicts(&self) -> impl Iterator<Item = Verdict> {
        self.prober
            .iter()
            .map(Prober::verdict)
            .chain(self.passage.iter().flat_map(Passage::verdicts))
    }

    pub fn is_settled(&self) -> bool {
        self.verdicts().all(|verdict| verdict != Verdict::Unknown)
    }

    pub fn is_answered(&self) -> bool {
        self.prober.as_ref().is_some_and(|prober| prober.verdict() == Verdict::Working)
    }

    /// A family without probes of its own shares the other's fate, if the uplink routes it at all.
    pub fn works(&self, any_is_answered: bool) -> bool {
        self.is_wanted() && any_is_answered && self.verdicts().all(|it| it == Verdict::Working)
    }

    pub fn due(&self) -> Option<Instant> {
        self.passage.as_ref().map(Passage::due)
    }

    pub fn poll(&mut self, gateway: &Gateway, inlet: Option<&Inlet>) {
        let is_checked = gateway.check_forwarding && self.is_wanted();
        let Some(stand_in) = self.routing.stand_in.filter(|_| is_checked) else {
            self.passage = None;
            return;
        };
        let (now, probe_host) = (Instant::now(), self.prober.as_ref().map(Prober::host));
        // Without NAT, replies may come in by any gateway.
        let replies = (gateway.nat && probe_host.is_some()).then_some(gateway.probe_interval);
        let is_routed = self.routing.exit.as_ref() == Some(&gateway.uplink);
        let passage = self.passage.get_or_insert_with(|| Passage::new(self.family, replies, now));
        passage.poll(now, &Setting { inlet, stand_in, probe_host, is_routed });
    }

    pub fn status(&self, works: bool, uplink: Option<&Link>) -> UplinkFamily {
        let state = match self.fault(uplink) {
            Some(fault) => fault.into(),
            None if works => "up",
            None if self.is_settled() => "unused",
            None => "checking",
        };
        UplinkFamily { state: state.into(), probes: self.prober.as_ref().map(Prober::status) }
    }

    pub fn fault(&self, uplink: Option<&Link>) -> Option<Fault> {
        self.verdicts().find(|verdict| *verdict == Verdict::Dead)?;
        let Some(uplink) = uplink else { return Some(Fault::Missing) };
        let is_stopped = self.passage.as_ref().is_some_and(|it| it.out.verdict() == Verdict::Dead);
        let own = self.prober.as_ref().map(|prober| &prober.health);
        Some(match &self.routing.exit {
            _ if !uplink.carrier => Fault::NoCarrier,
            None if is_stopped => Fault::NoRoute,
            Some(exit) if is_stopped && *exit != uplink.name => Fault::WrongWay(exit.clone()),
            _ if own.is_some_and(|own| own.verdict() == Verdict::Dead) => Fault::NoAnswer,
            _ if is_stopped => Fault::Firewall,
            _ if own.is_some_and(|own| own.is_steady(Instant::now())) => Fault::NoReplies,
            _ => Fault::NoAnswer,
        })
    }
}
