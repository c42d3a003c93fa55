//! Keeps the programs on the mesh interfaces and on the veth pair.

mod choice;
mod filter;
mod interface;
mod link;
mod netlink;
mod offload;

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use mesh_common::maps::Link;
use mesh_proto::PortId;
use mesh_proto::io::Port;
use netlink_sys::protocols::NETLINK_ROUTE;

pub use self::choice::{Hook, Mode};
use self::interface::{Interface, Netdev};
use self::netlink::Netlink;
use self::offload::{MERGING, MERGING_AND_TCP, Offloads};
use crate::pins::{self, Pins};
use crate::programs::{Program, Programs};
use crate::tables::Tables;

/// The interface indexes of `mesh0` and of its peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pair {
    pub mesh: u32,
    pub peer: u32,
}

/// How a mesh interface's frames are handled.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PortStatus {
    pub port: PortId,
    pub name: String,
    pub hook: Hook,
    /// Why, as a clause.
    pub reason: String,
}

struct PortState {
    status: PortStatus,
    carrier: bool,
    /// The kernel finishes checksums and segments for it.
    is_software: bool,
    /// Why its driver would not take the XDP program. Trying can reset the hardware, so it is not
    /// tried again until the interface changes.
    refusal: Option<String>,
}

pub struct Attachments {
    mode: Mode,
    route: Netlink,
    netdev: Option<Netdev>,
    offloads: Offloads,
    pair: Option<Pair>,
    /// The index of the tunnel between gateways.
    tunnel: Option<u32>,
    ports: BTreeMap<PortId, PortState>,
    /// Whether the interfaces that only an earlier daemon used have been released.
    pruned: bool,
}

impl Attachments {
    pub fn new(mode: Mode) -> Result<Self> {
        Ok(Self {
            mode,
            route: Netlink::open(NETLINK_ROUTE).context("cannot open a netlink socket")?,
            netdev: Netdev::open(),
            offloads: Offloads::open().context("cannot list the kernel's offloads")?,
            pair: None,
            tunnel: None,
            ports: BTreeMap::new(),
            pruned: false,
        })
    }

    pub fn ports(&self) -> Vec<PortStatus> {
        self.ports.values().map(|port| port.status.clone()).collect()
    }

    pub fn set_pair(
        &mut self,
        pair: Pair,
        programs: &mut Programs,
        pins: &Pins,
        tables: &mut Tables,
    ) -> Result<()> {
        if let Some(old) = self.pair.replace(pair) {
            pins.remove_links(|ifindex| ifindex == old.peer)?;
        }
        self.ensure_pair(programs, pins, tables).map(drop).context("cannot set up mesh0")
    }

    pub fn set_tunnel(&mut self, ifindex: u32, programs: &Programs) -> Result<()> {
        filter::ensure(&self.route, ifindex, programs, Program::Tunnel)?;
        self.tunnel = Some(ifindex);
        Ok(())
    }

    pub fn attend_tunnel(&self, tables: &mut Tables) -> Result<()> {
        let ends = self.tunnel.zip(self.pair);
        ends.map_or(Ok(()), |(tunnel, pair)| tables.attend_tunnel(tunnel, pair.peer))
    }

    pub fn set_port(
        &mut self,
        id: PortId,
        port: &Port,
        programs: &mut Programs,
        pins: &Pins,
        tables: &mut Tables,
    ) -> Result<()> {
        let status =
            PortStatus { port: id, name: port.name.clone(), hook: Hook::Tc, reason: String::new() };
        let mut state =
            PortState { status, carrier: port.carrier, is_software: false, refusal: None };
        self.ensure_port(&mut state, programs, pins, tables)
            .with_context(|| format!("cannot use {}", port.name))?;
        self.ports.insert(id, state);
        self.tune_pair(tables).map(drop)
    }

    pub fn remove_port(&mut self, id: PortId, pins: &Pins, tables: &mut Tables) -> Result<()> {
        self.ports.remove(&id);
        tables.links.set_egress(id.0, Link::CLOSED)?;
        pins.remove_links(|ifindex| ifindex == id.0)?;
        let released = filter::remove(&self.route, id.0);
        self.tune_pair(tables).and(released)
    }

    /// Checks everything, and returns a sentence for each thing that had to be put back.
    pub fn repair(
        &mut self,
        programs: &mut Programs,
        pins: &Pins,
        tables: &mut Tables,
    ) -> Vec<String> {
        let mut repairs = Vec::new();
        let mut note = |name: &str, outcome: Result<Vec<&str>>| match outcome {
            Ok(parts) => {
                repairs.extend(parts.iter().map(|part| format!("put back the {part} of {name}")))
            }
            // The daemon hears of an interface that has gone, and removes it or makes it again.
            Err(error) => tracing::debug!("cannot check {name}: {error:#}"),
        };
        let mut ports = std::mem::take(&mut self.ports);
        let was_software = ports.values().all(|port| port.is_software);
        for port in ports.values_mut() {
            let outcome = self.ensure_port(port, programs, pins, tables);
            note(&port.status.name, outcome);
        }
        self.ports = ports;
        if was_software != self.ports.values().all(|port| port.is_software) {
            note("mesh0", self.tune_pair(tables).map(|_| Vec::new()));
        }
        note("mesh0", self.ensure_pair(programs, pins, tables));
        if !std::mem::replace(&mut self.pruned, true) {
            note("the other interfaces", self.prune(pins).map(|()| Vec::new()));
        }
        repairs
    }

    /// Lets `mesh0` pass on large TCP packets whenever every port will cut them up in software.
    /// Returns whether that is a change.
    pub fn tune_pair(&self, tables: &Tables) -> Result<bool> {
        let Some(pair) = self.pair else { return Ok(false) };
        let is_software =
            !self.ports.is_empty() && self.ports.values().all(|port| port.is_software);
        let name = Interface::get(&self.route, pair.mesh)?.name;
        let keeps_tcp = is_software && !tables.gateways.is_spraying();
        Ok(self.offloads.restrict(&name, if keeps_tcp { &MERGING_AND_TCP } else { &MERGING })?)
    }

    /// Returns the parts that were not as they should be.
    fn ensure_pair(
        &self,
        programs: &mut Programs,
        pins: &Pins,
        tables: &mut Tables,
    ) -> Result<Vec<&'static str>> {
        let Some(pair) = self.pair else { return Ok(Vec::new()) };
        let mac = Interface::get(&self.route, pair.mesh)?.mac.context("it has no MAC address")?;
        let peer = Interface::get(&self.route, pair.peer)?;
        Ok(changed([
            ("delivery address", tables.set_mesh(pair, mac)?),
            (
                "offload settings",
                self.offloads.restrict(&peer.name, &[])? | self.tune_pair(tables)?,
            ),
            ("TC filter", self.ensure_tc(&peer, Program::Encapsulate, programs, pins)?),
        ]))
    }

    /// Returns the parts that were not as they should be.
    fn ensure_port(
        &self,
        port: &mut PortState,
        programs: &mut Programs,
        pins: &Pins,
        tables: &mut Tables,
    ) -> Result<Vec<&'static str>> {
        let interface = Interface::get(&self.route, port.status.port.0)?;
        let filter = self.ensure_tc(&interface, Program::Port, programs, pins)?;
        port.is_software = self.offloads.is_software(&interface.name);
        let features = || self.netdev.as_ref()?.xdp_features(interface.index);
        let pin = pins.link(interface.index, "xdp");
        let objection = choice::objection(self.mode, &interface, features());
        let mut xdp = false;
        if objection.is_none() && port.refusal.is_none() {
            match programs.xdp().and_then(|program| link::ensure_xdp(&interface, program, &pin)) {
                Ok(attached) => xdp = attached && port.status.hook == Hook::Xdp,
                Err(error) => {
                    port.refusal = Some(format!("native XDP was refused: {}", error.root_cause()))
                }
            }
        }
        let (hook, is_target, reason) = match objection.or_else(|| port.refusal.clone()) {
            Some(reason) => (Hook::Tc, false, reason),
            // Many drivers can send XDP frames only once they have a program, so ask again.
            None => {
                let (is_target, reason) = choice::as_target(features());
                (Hook::Xdp, is_target, reason.into())
            }
        };
        (port.status.hook, port.status.reason) = (hook, reason);
        let open = if is_target { Link::FROM_XDP } else { Link::FROM_TC };
        tables.links.set_egress(interface.index, if port.carrier { open } else { Link::CLOSED })?;
        if hook == Hook::Tc {
            pins::remove_link(&pin)?;
        }
        Ok(changed([("TC filter", filter), ("XDP program", xdp)]))
    }

    /// Returns whether the filter had to be attached.
    fn ensure_tc(
        &self,
        interface: &Interface,
        program: Program,
        programs: &mut Programs,
        pins: &Pins,
    ) -> Result<bool> {
        let attached = filter::ensure(&self.route, interface.index, programs, program)?;
        let pin = pins.link(interface.index, "tcx");
        if let Err(error) = link::ensure_tcx(interface, programs.classifier(program)?, &pin) {
            tracing::trace!("{} has the filter alone: {error:#}", interface.name);
        }
        Ok(attached)
    }

    fn prune(&self, pins: &Pins) -> Result<()> {
        let peer = self.pair.map(|pair| pair.peer);
        let used: Vec<_> =
            self.ports.keys().map(|port| port.0).chain(peer).chain(self.tunnel).collect();
        pins.remove_links(|ifindex| !used.contains(&ifindex))?;
        detach_all_but(&used)
    }
}

fn changed<const N: usize>(parts: [(&'static str, bool); N]) -> Vec<&'static str> {
    parts.into_iter().filter_map(|(part, changed)| changed.then_some(part)).collect()
}

/// Removes our TC filter from the interfaces of this network namespace that are not in `kept`.
pub fn detach_all_but(kept: &[u32]) -> Result<()> {
    let route = Netlink::open(NETLINK_ROUTE).context("cannot open a netlink socket")?;
    for interface in Interface::all(&route)?.iter().filter(|it| !kept.contains(&it.index)) {
        filter::remove(&route, interface.index)
            .with_context(|| format!("cannot release {}", interface.name))?;
    }
    Ok(())
}
