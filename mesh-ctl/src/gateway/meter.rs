//! Reads the byte counts from which a gateway works out its load.

use futures_util::TryStreamExt;
use mesh_proto::io::LinkCounters;
use netlink_packet_route::link::{LinkAttribute, LinkLayerType};

use crate::host::Netlink;

const ETHERNET_LEN: u64 = 14;
/// What the tunnel adds to a packet over IPv4.
const TUNNEL_OVERHEAD: u64 = 50;
/// What a mesh link adds to a packet, about.
const MESH_OVERHEAD: u64 = ETHERNET_LEN + 40;

/// Running counts of IP bytes, both ways together.
#[derive(Clone, Copy, Default)]
pub struct Totals {
    pub uplink: u64,
    pub mesh: u64,
}

#[derive(Default)]
pub struct Meter {
    /// The kernel's counts for the uplink, the tunnel and the mesh links.
    last: Option<[Count; 3]>,
    totals: Totals,
}

impl Meter {
    /// Takes the indices of two interfaces, and the counts of all mesh links.
    pub async fn read(
        &mut self,
        netlink: &Netlink,
        (uplink, tunnel): (u32, Option<u32>),
        links: &[LinkCounters],
    ) -> Option<Totals> {
        let mesh = Count {
            bytes: links.iter().map(|link| link.tx_bytes + link.rx_bytes).sum(),
            packets: links.iter().map(|link| link.tx_packets + link.rx_packets).sum(),
        };
        let uplink = Count::read(netlink, Some(uplink)).await?;
        Some(self.add([uplink, Count::read(netlink, tunnel).await.unwrap_or_default(), mesh]))
    }

    /// A sprayed packet counts only at the gateway where it enters or leaves the mesh, because that
    /// is where its user counts it. At the designated one it crosses the uplink twice and no mesh
    /// link, and that is how the two are told apart.
    fn add(&mut self, counts: [Count; 3]) -> Totals {
        let last = self.last.replace(counts).unwrap_or(counts);
        let [uplink, tunnel, mesh] = [0, 1, 2].map(|at| Count {
            bytes: counts[at].bytes.saturating_sub(last[at].bytes),
            packets: counts[at].packets.saturating_sub(last[at].packets),
        });
        let mesh = mesh.bytes.saturating_sub(MESH_OVERHEAD * mesh.packets);
        let most = uplink.bytes.saturating_sub(TUNNEL_OVERHEAD * tunnel.packets);
        self.totals.uplink += mesh.clamp(most.saturating_sub(2 * tunnel.bytes), most);
        self.totals.mesh += mesh;
        self.totals
    }
}

#[derive(Clone, Copy, Default)]
struct Count {
    bytes: u64,
    packets: u64,
}

impl Count {
    /// Without the interface's framing.
    async fn read(netlink: &Netlink, index: Option<u32>) -> Option<Self> {
        let link =
            netlink.handle.link().get().match_index(index?).execute().try_next().await.ok()??;
        let stats = link.attributes.iter().find_map(|attribute| match attribute {
            LinkAttribute::Stats64(stats) => Some(stats),
            _ => None,
        })?;
        let packets = stats.rx_packets + stats.tx_packets;
        let is_framed = link.header.link_layer_type == LinkLayerType::Ether;
        let framing = if is_framed { packets * ETHERNET_LEN } else { 0 };
        Some(Self { bytes: (stats.rx_bytes + stats.tx_bytes).saturating_sub(framing), packets })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The load, in packets, after this many have crossed the uplink, the tunnel and the mesh.
    fn load(uplink: u64, tunnel: u64, mesh: u64) -> [u64; 2] {
        let count = |packets: u64, more: u64| Count { bytes: packets * 1000 + more, packets };
        let mut meter = Meter::default();
        meter.add(Default::default());
        let uplink = count(uplink, tunnel * TUNNEL_OVERHEAD);
        let totals = meter.add([uplink, count(tunnel, 0), count(mesh, mesh * MESH_OVERHEAD)]);
        [totals.uplink / 1000, totals.mesh / 1000]
    }

    #[test]
    fn sprayed_packets_count_where_they_meet_the_mesh_and_own_ones_only_on_the_uplink() {
        assert_eq!(load(30, 10, 10), [10, 10], "at the designated gateway");
        assert_eq!(load(10, 10, 10), [10, 10], "at the carrier");
        assert_eq!(load(90, 0, 10), [90, 10], "with traffic of its own");
    }
}
