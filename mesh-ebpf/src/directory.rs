//! From an address to its node, and from a node to its route. Each CPU remembers the answers until
//! the daemon next writes.

use aya_ebpf::maps::lpm_trie::Key;
use mesh_common::NodeTag;
use mesh_common::maps::{Address, PrefixKey, Route};

use crate::kernel::{self, Table, reload};
use crate::maps::{HOSTS, MESH_PREFIXES, PREFIXES, ROUTES};
use crate::report;
use crate::work::{Place, Work};

/// An end of the packet in hand.
#[derive(Clone, Copy)]
pub enum End {
    Source,
    Destination,
}

/// Says where an end of the packet is, and who owns it if it is [`Place::Owned`].
#[inline(always)]
pub fn locate(work: &mut Work, end: End) -> (Place, NodeTag) {
    let key = &work.packet.key;
    let address = match end {
        End::Source => &key.source,
        End::Destination => &key.destination,
    };
    let [a, b, c, d] = address.0;
    let known = &mut work.places[index(a ^ b ^ c.rotate_left(8) ^ d, work.places.len())];
    if known.epoch != work.settings.epoch || !kernel::same(&known.address.0, &address.0) {
        (known.place, known.node) = look_up(address, key.ipv6);
        (known.address, known.epoch) = (*address, work.settings.epoch);
    }
    (reload(&known.place), reload(&known.node))
}

#[inline(always)]
fn look_up(address: &Address, ipv6: u8) -> (Place, NodeTag) {
    if let Some(node) = HOSTS.entry(address) {
        return (Place::Owned, *node);
    }
    let key = Key::new(PrefixKey::BITS, PrefixKey { ipv6: ipv6.into(), address: *address });
    kernel::lend(key, |key| match PREFIXES.get(key) {
        Some(node) => (Place::Owned, *node),
        None if MESH_PREFIXES.get(key).is_some() => (Place::Unowned, NodeTag(0)),
        None => (Place::Outside, NodeTag(0)),
    })
}

/// Finds the route that `work.route` names, for [`Work::known_route`]. Its first use is reported.
#[inline(always)]
pub fn route(work: &mut Work) -> Option<&Route> {
    let id = reload(&work.route);
    let index = index(id.node.0 ^ id.class, work.routes.len());
    let known = &mut work.routes[index];
    if known.epoch != work.settings.epoch || known.id.node != id.node || known.id.class != id.class
    {
        let route = ROUTES.entry(&work.route)?;
        if route.armed != 0 {
            report::route_used(&work.route, route);
        }
        kernel::copy(&mut known.route, route);
        // While the daemon has not been told, every packet tries again.
        (known.id, known.epoch) = (id, if route.armed == 0 { work.settings.epoch } else { 0 });
    }
    work.known = index as u8;
    Some(work.known_route())
}

/// `len` is a power of two.
#[inline(always)]
fn index(word: u32, len: usize) -> usize {
    ((word ^ word >> 16).wrapping_mul(0x9E37_79B1) >> (32 - len.ilog2())) as usize
}
