//! What the kernel knows of the uplink interface.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use futures_util::{StreamExt, TryStreamExt};
use mesh_proto::{Families, Family};
use netlink_packet_route::address::{AddressAttribute, AddressMessage, AddressScope};
use netlink_packet_route::route::{RouteAttribute, RouteFlags, RouteMessage};
use rtnetlink::Handle;

use crate::host;

/// The uplink's addresses and routes. All are empty while it does not exist.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Addressing {
    /// Its addresses of global scope.
    pub addresses: Vec<IpAddr>,
    /// The address that it sends from, for each family in which it has a default route.
    pub source: Families<Option<IpAddr>>,
}

impl Addressing {
    pub async fn read(netlink: &Handle, index: u32) -> Self {
        let listing = netlink.address().get().set_link_index_filter(index).execute();
        let listed: Vec<AddressMessage> = listing.try_collect().await.unwrap_or_default();
        let addresses: Vec<IpAddr> = listed.iter().filter_map(global_address).collect();
        let mut source = Families::default();
        for family in Family::ALL {
            if lookup(netlink, index, family, RouteFlags::FibMatch).await.is_some() {
                let route = lookup(netlink, index, family, RouteFlags::empty()).await;
                source[family] = route.and_then(source_of).filter(|it| addresses.contains(it));
            }
        }
        Self { addresses, source }
    }
}

fn global_address(message: &AddressMessage) -> Option<IpAddr> {
    // On a point-to-point link `Address` is the peer's, and `Local` ours.
    let addresses = message.attributes.iter().filter_map(|attribute| match attribute {
        AddressAttribute::Local(address) => Some((0, *address)),
        AddressAttribute::Address(address) => Some((1, *address)),
        _ => None,
    });
    addresses
        .min()
        .map(|(_, address)| address)
        .filter(|_| message.header.scope == AddressScope::Universe)
}

/// Looks up an address that only a default route covers. No packet is sent, and a router with a
/// full table is spared a dump. Without `FibMatch`, IPv4 takes any address to be on the link.
async fn lookup(
    netlink: &Handle,
    index: u32,
    family: Family,
    flags: RouteFlags,
) -> Option<RouteMessage> {
    let (nowhere, len): (IpAddr, u8) = match family {
        Family::Ipv4 => (Ipv4Addr::new(203, 0, 113, 1).into(), 32),
        Family::Ipv6 => (Ipv6Addr::new(0x2001, 0xDB8, 0xFFFF, 0, 0, 0, 0, 1).into(), 128),
    };
    let mut query = RouteMessage::default();
    query.header.address_family = super::rules::address_family(family);
    query.header.destination_prefix_length = len;
    query.header.flags = flags;
    query.attributes =
        vec![RouteAttribute::Destination(nowhere.into()), RouteAttribute::Oif(index)];
    netlink.route().get(query).execute().next().await?.ok()
}

fn source_of(route: RouteMessage) -> Option<IpAddr> {
    route.attributes.iter().find_map(|attribute| match attribute {
        RouteAttribute::PrefSource(address) => host::route_address(address),
        _ => None,
    })
}
