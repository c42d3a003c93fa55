//! Reads the byte counts from which the node works out gateways' loads.

use std::time::Duration;

use futures_util::TryStreamExt;
use mesh_datapath::GatewayStats;
use netlink_packet_route::link::{LinkAttribute, LinkLayerType};
use tokio::time::sleep;

use super::watch::index_of;
use super::{TICK, TUNNEL};
use crate::daemon::Handle;
use crate::host::Netlink;

/// The time between looks on a node that has no choice of gateways.
const IDLE_TICK: Duration = Duration::from_secs(1);
const ETHERNET_LEN: u64 = 14;
/// What the tunnel adds to a packet over IPv4.
const TUNNEL_OVERHEAD: u64 = 50;

pub async fn run(handle: Handle, netlink: Netlink) {
    loop {
        let (choices, uplink, tunnel) = handle.with(|daemon| {
            let total =
                |stats: &GatewayStats| (stats.node, stats.sent.bytes + stats.received.bytes);
            let totals: Vec<_> = daemon.datapath.gateway_stats().iter().map(total).collect();
            daemon.node.handle_gateway_bytes(daemon.now(), &totals);
            let uplink =
                daemon.config().gateway.as_ref().and_then(|it| index_of(daemon, &it.uplink));
            (totals.len(), uplink, index_of(daemon, TUNNEL))
        });
        if let Some(total) = carried(&netlink, uplink, tunnel).await {
            handle.with(|daemon| daemon.node.handle_uplink_bytes(daemon.now(), total));
        }
        sleep(if choices > 1 || uplink.is_some() { TICK } else { IDLE_TICK }).await;
    }
}

/// The IP bytes that the uplink has carried. A sprayed packet counts only at the gateway where it
/// left the mesh, because that is where its sender counts it.
async fn carried(netlink: &Netlink, uplink: Option<u32>, tunnel: Option<u32>) -> Option<u64> {
    let uplink = Counts::read(netlink, uplink).await?;
    let tunnel = Counts::read(netlink, tunnel).await.unwrap_or_default();
    let framing = uplink.packets * if uplink.is_ethernet { ETHERNET_LEN } else { 0 };
    let relayed = 2 * tunnel.received + TUNNEL_OVERHEAD * tunnel.packets;
    Some((uplink.received + uplink.sent).saturating_sub(framing + relayed))
}

#[derive(Default)]
struct Counts {
    received: u64,
    sent: u64,
    packets: u64,
    is_ethernet: bool,
}

impl Counts {
    async fn read(netlink: &Netlink, index: Option<u32>) -> Option<Self> {
        let link =
            netlink.handle.link().get().match_index(index?).execute().try_next().await.ok()??;
        link.attributes.iter().find_map(|attribute| match attribute {
            LinkAttribute::Stats64(stats) => Some(Self {
                received: stats.rx_bytes,
                sent: stats.tx_bytes,
                packets: stats.rx_packets + stats.tx_packets,
                is_ethernet: link.header.link_layer_type == LinkLayerType::Ether,
            }),
            _ => None,
        })
    }
}
