//! The kernel's notices of changes that decide where users' packets go.

use anyhow::{Context, Result};
use futures_util::stream::{LocalBoxStream, pending};
use futures_util::{FutureExt, StreamExt, future};
use netlink_packet_route::RouteNetlinkMessage::{self, *};
use rtnetlink::MulticastGroup::*;
use rtnetlink::packet_core::NetlinkPayload;

/// Each item says whether a source-specific route may have changed.
pub struct Notices(LocalBoxStream<'static, bool>);

impl Notices {
    pub fn open() -> Result<Self> {
        let groups = [Ipv4Ifaddr, Ipv6Ifaddr, Ipv4Route, Ipv6Route, Ipv4Rule, Ipv6Rule];
        let (connection, _, notices) =
            rtnetlink::new_multicast_connection(&groups).context("cannot watch rtnetlink")?;
        tokio::spawn(connection);
        let changes = notices.filter_map(|(notice, _)| future::ready(weigh(&notice.payload)));
        Ok(Self(changes.chain(pending()).boxed_local()))
    }

    /// Waits for a notice, and takes all others that have come with it. Returns whether a
    /// source-specific route may have changed.
    pub async fn next(&mut self) -> bool {
        let mut specific = self.0.next().await == Some(true);
        while let Some(Some(more)) = self.0.next().now_or_never() {
            specific |= more;
        }
        specific
    }
}

fn weigh(notice: &NetlinkPayload<RouteNetlinkMessage>) -> Option<bool> {
    match notice {
        NetlinkPayload::InnerMessage(NewRoute(route) | DelRoute(route)) => {
            let is_ours = route.header.protocol == crate::host::ROUTE_PROTOCOL;
            // VPNs override the default route with its two halves.
            let is_wide = route.header.destination_prefix_length <= 1;
            (is_wide && !is_ours).then_some(route.header.source_prefix_length > 0)
        }
        NetlinkPayload::InnerMessage(_) => Some(false),
        NetlinkPayload::Overrun(_) => Some(true),
        _ => None,
    }
}
