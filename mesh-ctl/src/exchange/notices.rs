//! The kernel's notices of routes that the exchange depends on.

use anyhow::{Context, Result};
use futures_util::stream::{self, LocalBoxStream};
use futures_util::{FutureExt, StreamExt, future};
use netlink_packet_route::RouteNetlinkMessage::{self, *};
use rtnetlink::MulticastGroup::{Ipv4Ifaddr, Ipv4Route, Ipv6Route, Link};
use rtnetlink::packet_core::NetlinkPayload;

use super::route::{PROTOCOL, Slot};

pub enum Notice {
    /// Another program changed this table.
    Table(u32),
    /// One of our routes was removed.
    Removed(Slot),
    /// Any route may have changed. IPv4's go without a notice when their interface or address does.
    Anything,
}

pub struct Notices(LocalBoxStream<'static, Notice>);

impl Notices {
    pub fn open() -> Result<Self> {
        let (connection, _, messages) =
            rtnetlink::new_multicast_connection(&[Link, Ipv4Ifaddr, Ipv4Route, Ipv6Route])
                .context("cannot watch the kernel's routes")?;
        tokio::spawn(connection);
        let notices = messages.filter_map(|(message, _)| future::ready(notice(message.payload)));
        Ok(Self(notices.chain(stream::pending()).boxed_local()))
    }

    pub async fn next(&mut self) -> Notice {
        self.0.next().await.unwrap_or(Notice::Anything)
    }

    /// One that has already come.
    pub fn waiting(&mut self) -> Option<Notice> {
        self.next().now_or_never()
    }
}

fn notice(payload: NetlinkPayload<RouteNetlinkMessage>) -> Option<Notice> {
    match payload {
        NetlinkPayload::InnerMessage(message) => match message {
            NewRoute(route) if route.header.protocol == PROTOCOL => None,
            DelRoute(route) if route.header.protocol == PROTOCOL => {
                Slot::of(&route).map(Notice::Removed)
            }
            NewRoute(route) | DelRoute(route) => Some(Notice::Table(Slot::of(&route)?.table)),
            NewLink(_) | DelLink(_) | DelAddress(_) => Some(Notice::Anything),
            _ => None,
        },
        NetlinkPayload::Overrun(_) => Some(Notice::Anything),
        _ => None,
    }
}
