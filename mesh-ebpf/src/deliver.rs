//! The last hop.

use aya_ebpf::bindings::TC_ACT_OK;
use mesh_common::header::{DataHeader, Kind};
use mesh_common::maps::Local;
use mesh_common::upcall::{Notice, mark};
use mesh_common::{DropReason, LinkLabel, NodeTag};

use crate::kernel::{self, Frame, Skb, Table};
use crate::maps::LOCAL;
use crate::packet::{ETHERTYPE_IPV4, ETHERTYPE_IPV6};
use crate::relay::{Arrival, ETHERNET_LEN, Ethernet};
use crate::{Verdict, gateway, tunnel};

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
    let spray = tunnel::find_spray(skb, &header);
    strip(skb, &header, local)?;
    if let Some(spray) = spray {
        return tunnel::from_mesh(skb, spray, local);
    }
    gateway::note_inbound(skb, NodeTag(header.source.get()));
    Ok(kernel::send_in(local.mesh))
}

/// Turns the frame into a plain IP frame for `mesh0`. The options go with the header.
#[inline(always)]
fn strip(skb: Skb, header: &DataHeader, local: &Local) -> Result<(), DropReason> {
    let (ethertype, version, shortest) =
        if header.is(Kind::Ipv4) { (ETHERTYPE_IPV4, 4, 20) } else { (ETHERTYPE_IPV6, 6, 40) };
    let packet = ETHERNET_LEN + header.total_len();
    let first: u8 = skb.load(packet).ok_or(DropReason::BadPacket)?;
    if first >> 4 != version || packet + shortest > skb.len() as usize {
        return Err(DropReason::BadPacket);
    }
    let mac = local.mesh_mac;
    skb.store(0, &Ethernet { destination: mac, source: mac, ethertype: ethertype.to_be() })?;
    skb.shrink_head(header.total_len() as u32)
}
