//! The last hop.

use aya_ebpf::bindings::TC_ACT_OK;
use mesh_common::header::{DataHeader, Kind};
use mesh_common::maps::{FlowKey, Local};
use mesh_common::upcall::{Notice, mark};
use mesh_common::{DropReason, LinkLabel, NodeTag};

use crate::frame::{ETHERNET_LEN, Ethernet};
use crate::kernel::{self, Frame, Skb, Table, Verdict};
use crate::maps::LOCAL;
use crate::packet::{ETHERTYPE_IPV4, ETHERTYPE_IPV6};
use crate::relay::Arrival;
use crate::{gateway, tunnel};

/// Hands an echo to the daemon and an IP packet to `mesh0`.
#[inline(always)]
pub fn arrive(skb: Skb, arrival: &Arrival<Skb>) -> Verdict {
    let local = LOCAL.entry(&0).ok_or(DropReason::Internal)?;
    let header = arrival.head.header;
    if arrival.next_label() != LinkLabel::NONE {
        return Err(DropReason::BadRoute);
    }
    if header.destination.get() != local.node.short() {
        arrival.alert(Notice::DEAD_END, LinkLabel::NONE);
        return Err(DropReason::WrongNode);
    }
    if header.is(Kind::Echo) {
        skb.set_mark(mark::ECHO);
        return Ok(TC_ACT_OK);
    }
    if header.is(Kind::Sample) {
        // Without a mark, no socket takes it.
        return Ok(TC_ACT_OK);
    }
    if !header.is(Kind::Ipv4) && !header.is(Kind::Ipv6) {
        return Err(DropReason::UnknownVersion);
    }
    if local.mesh == 0 {
        return Err(DropReason::Internal);
    }
    let spray = tunnel::find_spray(skb, &header);
    let is_tcp = strip(skb, &header, local)? == FlowKey::TCP;
    if let Some(spray) = spray {
        return tunnel::from_mesh(skb, spray, local);
    }
    gateway::note_inbound(skb, NodeTag(header.source.get()));
    // No driver can merge the segments behind our header, so `mesh0` does, if they come from its
    // peer. That way has one short queue for all CPUs, so nothing else takes it.
    Ok(if is_tcp { kernel::send_out(local.peer) } else { kernel::send_in(local.mesh) })
}

/// Turns the frame into a plain IP frame for `mesh0`. The options go with the header. Returns
/// the protocol that the IP header names.
#[inline(always)]
fn strip(skb: Skb, header: &DataHeader, local: &Local) -> Result<u8, DropReason> {
    let packet = ETHERNET_LEN + header.total_len();
    let ip: [u8; 10] = skb.load(packet).ok_or(DropReason::BadPacket)?;
    let (ethertype, version, shortest, protocol) = match header.is(Kind::Ipv4) {
        true => (ETHERTYPE_IPV4, 4, 20, ip[9]),
        false => (ETHERTYPE_IPV6, 6, 40, ip[6]),
    };
    if ip[0] >> 4 != version || packet + shortest > skb.len() as usize {
        return Err(DropReason::BadPacket);
    }
    let mac = local.mesh_mac;
    skb.store(0, &Ethernet { destination: mac, source: mac, ethertype: ethertype.to_be() })?;
    skb.shrink_head(header.total_len() as u32).map(|()| protocol)
}
