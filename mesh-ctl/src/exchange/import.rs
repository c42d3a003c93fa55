//! Which routes of a kernel table the node announces, and why not the others.

use std::collections::{BTreeMap, BTreeSet};
use std::pin::pin;

use anyhow::{Context, Result};
use futures_util::TryStreamExt;
use ipnet::IpNet;
use netlink_packet_route::route::{
    RouteAttribute, RouteFlags, RouteMessage, RouteProtocol, RouteType,
};
use strum::{EnumIter, IntoStaticStr};

use super::route::{self, PROTOCOL, Slot, Way};
use crate::config::Config;
use crate::host::{Netlink, ROUTE_PROTOCOL};
use crate::text::some_of;

/// Why a route is not imported.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, EnumIter, IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Cause {
    OutsideMesh,
    NotAllowed,
    /// Another router has handed back what the mesh exported.
    Echo,
}

/// For each cause, how many routes it refused and the first few. A table may hold the Internet.
#[derive(Clone, Debug, Default)]
pub struct Refusals(BTreeMap<Cause, (usize, Vec<IpNet>)>);

/// The routes of the import table that the config admits.
#[derive(Default)]
pub struct Table {
    routes: BTreeMap<IpNet, Offer>,
    refusals: Refusals,
}

/// The route that the kernel would choose for a prefix.
struct Offer {
    metric: u32,
    /// `None` if it says that the prefix cannot be reached.
    way: Option<Way>,
    /// A routing daemon put it there, and not a person or a hook.
    learned: bool,
}

/// What is imported, and what is not.
#[derive(Default)]
pub struct Imports {
    pub routes: BTreeMap<IpNet, Way>,
    pub refusals: Refusals,
}

impl Table {
    /// `mesh` is the index of `mesh0`.
    pub async fn read(netlink: &Netlink, config: &Config, mesh: u32) -> Result<Self> {
        let mut table = Self::default();
        let Some(number) = config.import.table else { return Ok(table) };
        let mut filter = RouteMessage::default();
        filter.attributes.push(RouteAttribute::Table(number));
        let mut messages = pin!(route::list(netlink, filter));
        let failure = || format!("cannot read table {number}, which `import` names");
        while let Some(message) = messages.try_next().await.with_context(failure)? {
            if let Some(slot) = Slot::of(&message).filter(|slot| slot.table == number) {
                table.add(config, slot, message, mesh);
            }
        }
        Ok(table)
    }

    fn add(&mut self, config: &Config, Slot { to, metric, .. }: Slot, it: RouteMessage, mesh: u32) {
        use RouteProtocol::{Boot, Dhcp, Kernel, Ra, Static};
        let (protocol, kind, flags) = (it.header.protocol, it.header.kind, it.header.flags);
        let way = Way::of(it, mesh);
        let is_ours = way == Way::IntoMesh || [PROTOCOL, ROUTE_PROTOCOL].contains(&protocol);
        let is_on_link = matches!(to, IpNet::V6(to) if to.addr().is_unicast_link_local());
        if is_ours || is_on_link || flags.intersects(RouteFlags::Dead | RouteFlags::Linkdown) {
            return;
        }
        // babeld and BIRD mark what they have lost as unreachable. A black hole is an aggregate.
        let leads_on = matches!(kind, RouteType::Unicast | RouteType::Local | RouteType::BlackHole);
        let within = |list: &[IpNet]| list.iter().any(|prefix| prefix.contains(&to));
        let cause = if !within(&config.mesh_prefixes) {
            Some(Cause::OutsideMesh)
        } else {
            let allow = &config.import.allow;
            (!allow.is_empty() && !within(allow)).then_some(Cause::NotAllowed)
        };
        match cause {
            Some(cause) if leads_on => self.refusals.add(cause, to),
            None if self.routes.get(&to).is_none_or(|known| metric < known.metric) => {
                let learned = !matches!(protocol, Boot | Dhcp | Kernel | Ra | Static);
                self.routes.insert(to, Offer { metric, way: leads_on.then_some(way), learned });
            }
            _ => {}
        }
    }

    /// `configured_elsewhere` holds other nodes' `addresses` and `announce`.
    pub fn choose(&self, configured_elsewhere: &BTreeSet<IpNet>) -> Imports {
        let mut imports = Imports { routes: BTreeMap::new(), refusals: self.refusals.clone() };
        for (to, Offer { way, learned, .. }) in &self.routes {
            match way {
                None => {}
                Some(_) if *learned && configured_elsewhere.contains(to) => {
                    imports.refusals.add(Cause::Echo, *to);
                }
                Some(way) => _ = imports.routes.insert(*to, way.clone()),
            }
        }
        imports
    }
}

impl Refusals {
    /// More than [`some_of`] shows.
    const KEPT: usize = 8;

    fn add(&mut self, cause: Cause, prefix: IpNet) {
        let (count, first) = self.0.entry(cause).or_default();
        *count += 1;
        first.extend((first.len() < Self::KEPT).then_some(prefix));
    }

    pub fn count(&self, cause: Cause) -> usize {
        self.0.get(&cause).map_or(0, |(count, _)| *count)
    }

    /// A sentence for each cause, with its remedy.
    pub fn explain(&self) -> Option<String> {
        let sentence = |(cause, (count, first)): (&Cause, &(usize, Vec<IpNet>))| {
            let why = match cause {
                Cause::OutsideMesh => "outside mesh_prefixes; widen that on every node",
                Cause::NotAllowed => "outside import.allow; widen that",
                Cause::Echo => "another node's own; put it into `announce` if both have it",
            };
            let routes = some_of(first, *count);
            format!("Refused to import {routes} as {why}, or filter it in the other router.")
        };
        let sentences: Vec<_> = self.0.iter().map(sentence).collect();
        (!sentences.is_empty()).then(|| sentences.join(" "))
    }
}
