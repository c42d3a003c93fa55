//! The kernel's notices of change.

use anyhow::{Context, Result};
use futures_util::stream::LocalBoxStream;
use futures_util::{FutureExt, StreamExt, future};
use netlink_packet_route::RouteNetlinkMessage::{self, DelAddress, DelLink, DelRoute, NewLink};
use rtnetlink::MulticastGroup::{Ipv4Ifaddr, Ipv4Route, Ipv6Ifaddr, Ipv6Route, Link};
use rtnetlink::packet_core::NetlinkPayload;

use super::ROUTE_PROTOCOL;

/// Tells when interfaces, addresses or our routes may have changed. What changed is then read
/// afresh, so a lost or reordered notice does no harm.
pub struct Monitor(LocalBoxStream<'static, ()>);

impl Monitor {
    pub fn open() -> Result<Self> {
        let groups = [Link, Ipv4Ifaddr, Ipv6Ifaddr, Ipv4Route, Ipv6Route];
        let (connection, _, notices) =
            rtnetlink::new_multicast_connection(&groups).context("cannot watch rtnetlink")?;
        tokio::spawn(connection);
        let changes = notices.filter(|(notice, _)| future::ready(matters(&notice.payload)));
        Ok(Self(changes.map(drop).chain(futures_util::stream::pending()).boxed_local()))
    }

    /// Waits for a notice, and takes all others that have come with it.
    pub async fn changed(&mut self) {
        self.0.next().await;
        while self.0.next().now_or_never().is_some() {}
    }
}

fn matters(notice: &NetlinkPayload<RouteNetlinkMessage>) -> bool {
    match notice {
        NetlinkPayload::InnerMessage(DelRoute(route)) => route.header.protocol == ROUTE_PROTOCOL,
        NetlinkPayload::InnerMessage(NewLink(_) | DelLink(_) | DelAddress(_)) => true,
        NetlinkPayload::Overrun(_) => true,
        _ => false,
    }
}
