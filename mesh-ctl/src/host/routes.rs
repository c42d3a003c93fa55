//! The kernel routes that lead into `mesh0`.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::{Context, Result};
use futures_util::{TryStreamExt, future};
use ipnet::IpNet;
use netlink_packet_route::AddressFamily;
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteHeader, RouteMessage, RouteProtocol,
};
use rtnetlink::RouteMessageBuilder;

use super::MESH0;
use super::netlink::{Netlink, os_error};

/// Marks our routes. No other routing daemon has this number in `rt_protos`.
pub const ROUTE_PROTOCOL: RouteProtocol = RouteProtocol::Other(109);
/// Above the metrics that DHCP clients and network managers choose, so that their routes win.
pub const METRIC: u32 = 1_000_000;
/// Next hops that exist nowhere. Without one, the kernel would keep a neighbour entry for every
/// destination, and a busy node would overflow that table.
const VIA_IPV4: Ipv4Addr = Ipv4Addr::new(169, 254, 0, 109);
const VIA_IPV6: Ipv6Addr = Ipv6Addr::new(0xFE80, 0, 0, 0, 0, 0, 0, 0x109);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Route {
    pub to: IpNet,
    pub source: Option<IpAddr>,
}

impl Route {
    pub fn message(self, index: u32) -> Result<RouteMessage> {
        let via = if self.to.addr().is_ipv4() { VIA_IPV4.into() } else { VIA_IPV6.into() };
        let mut route = RouteMessageBuilder::<IpAddr>::new()
            .destination_prefix(self.to.addr(), self.to.prefix_len())?
            .gateway(via)?;
        if let Some(source) = self.source {
            route = route.pref_source(source)?;
        }
        Ok(route.onlink().output_interface(index).protocol(ROUTE_PROTOCOL).priority(METRIC).build())
    }

    /// Whether the kernel's `message` is this route, into the interface `index`.
    fn is(self, message: &RouteMessage, index: u32) -> bool {
        let (mut to, mut source) = (None, None);
        for attribute in &message.attributes {
            match attribute {
                RouteAttribute::Destination(address) => to = ip(address),
                RouteAttribute::PrefSource(address) => source = ip(address),
                _ => {}
            }
        }
        (message.header.address_family == AddressFamily::Inet) == self.to.addr().is_ipv4()
            && message.header.destination_prefix_length == self.to.prefix_len()
            && to.is_none_or(|to| to == self.to.addr())
            && source == self.source
            && message.attributes.contains(&RouteAttribute::Oif(index))
    }
}

pub fn ip(address: &RouteAddress) -> Option<IpAddr> {
    match *address {
        RouteAddress::Inet(address) => Some(address.into()),
        RouteAddress::Inet6(address) => Some(address.into()),
        _ => None,
    }
}

/// The routes of one protocol in the main table.
pub async fn list(netlink: &Netlink, protocol: RouteProtocol) -> Result<Vec<RouteMessage>> {
    let mut filter = RouteMessage::default();
    filter.header.protocol = protocol;
    let wanted = |route: &RouteMessage| {
        let RouteHeader { table, protocol: found, .. } = route.header;
        future::ready(found == protocol && table == RouteHeader::RT_TABLE_MAIN)
    };
    let routes = netlink.handle.route().get(filter).execute().try_filter(wanted);
    routes.try_collect().await.map_err(os_error).context("cannot list routes")
}

/// Makes our routes exactly `wanted`. Those of others are never replaced.
pub async fn ensure(
    netlink: &Netlink,
    index: u32,
    wanted: &[Route],
    done: &mut Vec<String>,
) -> Result<()> {
    let mut missing = wanted.to_vec();
    for message in list(netlink, ROUTE_PROTOCOL).await? {
        missing.retain(|route| !route.is(&message, index));
        if !wanted.iter().any(|route| route.is(&message, index)) {
            let removed = netlink.handle.route().del(message).execute().await;
            removed.map_err(os_error).context("cannot remove an old route")?;
        }
    }
    for route in missing {
        let added = netlink.handle.route().add(route.message(index)?).execute().await;
        let route = format!("the route to {} by {MESH0}", route.to);
        added.map_err(os_error).with_context(|| format!("cannot add {route}, metric {METRIC}"))?;
        done.push(format!("added {route}"));
    }
    Ok(())
}
