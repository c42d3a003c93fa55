//! The way from an address to a node, and from a node to a source route.

use std::collections::BTreeMap;
use std::fs;
use std::net::IpAddr;
use std::path::Path;

use anyhow::{Result, bail};
use aya::Ebpf;
use aya::maps::{Map, MapData};
use ipnet::IpNet;
use mesh_common::header::MAX_HOPS;
use mesh_common::maps::{Address, MAX_PREFIXES, Route, RouteId};
use mesh_proto::io::{Class, RouteEntry, RouteKey};
use mesh_proto::{LinkLabel, NodeTag};
use zerocopy::transmute;

use super::map::{Hash, MapFill, Trie};

/// The format of a route's frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    /// Behind an EtherType of its own. Every node reads it.
    Short,
    /// Inside an IPv6 header, which NICs and queues understand.
    Wrapped,
}

/// If the pinned trie has less room than it should, unpins it and returns its entries. The
/// programs that are attached keep it until they are replaced.
pub fn unpin_small_prefixes(directory: &Path) -> Result<Vec<(IpNet, NodeTag)>> {
    let pin = directory.join("PREFIXES");
    let is_small = |map: &MapData| map.info().is_ok_and(|info| info.max_entries() < MAX_PREFIXES);
    let old = MapData::from_pin(&pin).ok().filter(is_small);
    let Some(old) =
        old.and_then(|map| Trie::new(Map::LpmTrie(map).try_into().ok()?, "prefixes").ok())
    else {
        return Ok(Vec::new());
    };
    let entries = old.entries()?;
    fs::remove_file(&pin)?;
    Ok(entries)
}

pub struct Routes {
    routes: Hash<RouteId, Route>,
    hosts: Hash<Address, NodeTag>,
    prefixes: Trie<NodeTag>,
    /// The prefixes that found no room.
    waiting: BTreeMap<IpNet, NodeTag>,
    /// It is not pinned, and must stay open until the programs are loaded.
    mesh_prefixes: Trie<u8>,
}

impl Routes {
    pub fn take(ebpf: &mut Ebpf, mesh_prefixes: &[IpNet]) -> Result<Self> {
        let mut routes = Self {
            routes: Hash::take(ebpf, "routes")?,
            hosts: Hash::take(ebpf, "hosts")?,
            prefixes: Trie::take(ebpf, "prefixes")?,
            waiting: BTreeMap::new(),
            mesh_prefixes: Trie::take(ebpf, "mesh_prefixes")?,
        };
        routes.set_mesh_prefixes(mesh_prefixes).map(|()| routes)
    }

    /// Adds before it removes, so that an address in both lists never seems to be outside.
    pub fn set_mesh_prefixes(&mut self, prefixes: &[IpNet]) -> Result<()> {
        prefixes.iter().try_for_each(|prefix| self.mesh_prefixes.set(*prefix, 1))?;
        for (old, _) in self.mesh_prefixes.entries()? {
            if !prefixes.iter().any(|prefix| prefix.trunc() == old) {
                self.mesh_prefixes.remove(old);
            }
        }
        Ok(())
    }

    pub fn set(&mut self, key: RouteKey, entry: &RouteEntry, format: Format) -> Result<()> {
        let Some((&first, rest)) =
            entry.labels.split_first().filter(|(_, rest)| rest.len() < MAX_HOPS)
        else {
            bail!("a route has 1 to {MAX_HOPS} links, not {}", entry.labels.len());
        };
        let mut slots = [0_u16; MAX_HOPS];
        slots.iter_mut().zip(rest).for_each(|(slot, label)| *slot = label.0.to_be());
        let route = Route {
            first,
            link_mtu: entry.link_mtu,
            hops: entry.labels.len() as u8,
            threshold: entry.threshold,
            armed: 1,
            reserved: if format == Format::Wrapped { Route::WRAPPED } else { 0 },
            slots: transmute!(slots),
        };
        self.routes.set(route_id(key), route)
    }

    pub fn remove(&mut self, key: RouteKey) {
        self.routes.remove(route_id(key));
    }

    /// A prefix that is refused waits for [`Self::write_waiting`].
    pub fn set_prefix(&mut self, prefix: IpNet, node: NodeTag) -> Result<()> {
        self.waiting.remove(&prefix);
        let written = self.write_prefix(prefix, node).or_else(|_| {
            // Before Linux 6.13, a full trie refuses even to replace an entry.
            self.remove_prefix(prefix);
            self.write_prefix(prefix, node)
        });
        written.inspect_err(|_| _ = self.waiting.insert(prefix, node))
    }

    /// Writes as many of the refused prefixes as there is room for now.
    pub fn write_waiting(&mut self) {
        let mut waiting = std::mem::take(&mut self.waiting);
        // Addresses have a map of their own.
        let mut has_room = [true; 2];
        waiting.retain(|prefix, node| {
            let has_room = &mut has_room[usize::from(host(*prefix).is_some())];
            *has_room = *has_room && self.write_prefix(*prefix, *node).is_ok();
            !*has_room
        });
        self.waiting = waiting;
    }

    pub fn waiting(&self) -> impl ExactSizeIterator<Item = &IpNet> {
        self.waiting.keys()
    }

    fn write_prefix(&mut self, prefix: IpNet, node: NodeTag) -> Result<()> {
        match host(prefix) {
            Some(address) if !self.prefixes.has(prefix) && self.hosts.offer(address, node) => {
                Ok(())
            }
            _ => self.prefixes.set(prefix, node),
        }
    }

    pub fn remove_prefix(&mut self, prefix: IpNet) {
        self.waiting.remove(&prefix);
        match host(prefix) {
            Some(address) if !self.prefixes.has(prefix) => self.hosts.remove(address),
            _ => self.prefixes.remove(prefix),
        }
    }

    pub fn entries(&self) -> Result<Vec<(RouteKey, RouteEntry)>> {
        let entry = |(id, route): (RouteId, Route)| {
            let slots: [u16; MAX_HOPS] = transmute!(route.slots);
            let rest = slots.map(|slot| LinkLabel(u16::from_be(slot)));
            let labels = [route.first].into_iter().chain(rest).take(route.hops.into()).collect();
            let key = RouteKey { node: id.node, class: Class(id.class as u8) };
            (key, RouteEntry { labels, link_mtu: route.link_mtu, threshold: route.threshold })
        };
        Ok(self.routes.entries()?.into_iter().map(entry).collect())
    }

    pub fn prefixes(&self) -> Result<Vec<(IpNet, NodeTag)>> {
        let hosts = self.hosts.entries()?.into_iter();
        let hosts = hosts.map(|(address, node)| (IpAddr::from(address).into(), node));
        Ok(hosts.chain(self.prefixes.entries()?).collect())
    }

    pub fn fill(&self) -> Result<[MapFill; 3]> {
        Ok([self.routes.fill()?, self.hosts.fill()?, self.prefixes.fill()])
    }
}

fn route_id(key: RouteKey) -> RouteId {
    RouteId { node: key.node, class: key.class.0.into() }
}

fn host(prefix: IpNet) -> Option<Address> {
    (prefix.prefix_len() == prefix.max_prefix_len()).then(|| prefix.addr().into())
}
