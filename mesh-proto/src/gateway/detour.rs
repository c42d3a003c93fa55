//! When a gateway sends its own traffic, and its clients', to the other gateways.

use ipnet::IpNet;

use super::Gateways;
use crate::Family;
use crate::io::GatewayEntry;
use crate::mesh::Mesh;

/// How a gateway routes what starts on it or behind it, for one family.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Detour {
    /// Another gateway serves the family.
    pub possible: bool,
    /// New connections go to the other gateways.
    pub taken: bool,
    /// Sources that leave by this uplink even so.
    pub own_sources: Vec<IpNet>,
    /// Sources that belong to another gateway, and always go there.
    pub foreign_sources: Vec<IpNet>,
}

impl Gateways {
    pub fn detour(&self, mesh: &Mesh, family: Family) -> Detour {
        let own = self.own.as_ref().filter(|own| own.serves(family));
        let others = || self.entries().iter().filter(move |entry| entry.serves(family));
        let is_regular = |entry: &GatewayEntry| {
            !self
                .other_gateways(mesh)
                .any(|(node, uplink)| node.tag() == entry.node && uplink.standby)
        };
        let of_family = |prefix: &&IpNet| Family::of(prefix.addr()) == family;
        let own_sources: Vec<IpNet> =
            own.iter().flat_map(|own| &own.source_prefixes).filter(of_family).copied().collect();
        let foreign = others().flat_map(|entry| &entry.source_prefixes).filter(of_family);
        let mut foreign_sources: Vec<IpNet> =
            foreign.filter(|prefix| !own_sources.contains(prefix)).copied().collect();
        foreign_sources.sort();
        foreign_sources.dedup();
        let possible = others().next().is_some();
        let taken = own.map_or(possible, |own| own.standby && others().any(is_regular));
        Detour { possible, taken, own_sources, foreign_sources }
    }
}
