//! Reads the byte counts from which a gateway works out its load.

use futures_util::TryStreamExt;
use netlink_packet_route::link::{LinkAttribute, LinkLayerType};

use crate::host::Netlink;

const ETHERNET_LEN: u64 = 14;
/// What the tunnel adds to a packet over IPv4.
const TUNNEL_OVERHEAD: u64 = 50;

/// The IP bytes that the uplink has carried. A sprayed packet counts only at the gateway where it
/// left the mesh, because that is where its sender counts it.
pub async fn carried(netlink: &Netlink, uplink: Option<u32>, tunnel: Option<u32>) -> Option<u64> {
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
