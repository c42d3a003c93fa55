//! What happens to a frame that comes in on a mesh interface.

use aya_ebpf::bindings::{TC_ACT_OK, TC_ACT_UNSPEC};
use mesh_common::header::{MAX_ECHO_HOPS, header_len};
use mesh_common::maps::{Link, Station};
use mesh_common::upcall::{Notice, mark};
use mesh_common::{DropReason, ETHERTYPE_CONTROL, ETHERTYPE_DATA};

use crate::deliver;
use crate::frame::{ETHERNET_LEN, Ethernet, Head};
use crate::kernel::{self, Frame, Skb, Table, Verdict, Xdp};
use crate::maps::STATIONS;
use crate::relay::{self, Arrival};

/// Relays a frame if all is well with it and its next interface takes frames from XDP. Any other
/// is left untouched and uncounted for [`receive`], which alone can tell if it had a VLAN tag.
#[inline(always)]
pub fn relay_natively(frame: Xdp) -> Option<u32> {
    if frame.view::<Ethernet>(0)?.ethertype != ETHERTYPE_DATA.to_be() {
        return None;
    }
    let mut arrival = Arrival::admit(frame).ok().filter(|arrival| !arrival.is_last_hop())?;
    let to = arrival.next_link().ok().filter(|to| to.egress == Link::FROM_XDP)?;
    arrival.note_receipt();
    arrival.advance(to).ok()?;
    Some(kernel::send_out(to.ifindex) as u32)
}

/// Handles the mesh's frames, and leaves all others to the next filter.
#[inline(always)]
pub fn receive(skb: Skb) -> Verdict {
    match skb.ethertype() {
        _ if skb.has_vlan_tag() => Ok(TC_ACT_UNSPEC),
        ETHERTYPE_DATA => receive_data(skb),
        ETHERTYPE_CONTROL => sort_control(skb),
        _ => Ok(TC_ACT_UNSPEC),
    }
}

#[inline(always)]
fn receive_data(skb: Skb) -> Verdict {
    gather_header(skb)?;
    let mut arrival = Arrival::admit(skb).map_err(|reason| match reason {
        DropReason::NotNeighbor if skb.is_for_another_host() => DropReason::NotForUs,
        other => other,
    })?;
    arrival.note_receipt();
    if arrival.is_last_hop() {
        return deliver::arrive(skb, &arrival);
    }
    let to = arrival.next_link().inspect_err(|reason| {
        let kind = if *reason == DropReason::TooBig { Notice::TOO_BIG } else { Notice::DEAD_END };
        arrival.alert(kind, arrival.next_label());
    })?;
    arrival.advance(to)?;
    let (hash, priority) = relay::queueing(&arrival.head.header);
    skb.set_queueing(hash, priority);
    Ok(kernel::send_out(to.ifindex))
}

/// Brings the header into one piece, where a driver has left some of it in pages.
#[inline(always)]
fn gather_header(skb: Skb) -> Result<(), DropReason> {
    let hops = skb.view::<Head>(0).map_or(MAX_ECHO_HOPS, |head| head.header.hops.into());
    let needed = ETHERNET_LEN + header_len(hops);
    let (start, end) = skb.bounds();
    if start + needed > end {
        skb.pull(skb.len().min(needed as u32))?;
    }
    Ok(())
}

/// Marks a control frame for one of the daemon's sockets.
#[inline(always)]
fn sort_control(skb: Skb) -> Verdict {
    if skb.is_for_another_host() {
        return Err(DropReason::NotForUs);
    }
    let ethernet: Ethernet = skb.load(0).ok_or(DropReason::Truncated)?;
    let station = Station { ifindex: skb.ifindex(), mac: ethernet.source, reserved: 0 };
    skb.set_mark(if STATIONS.entry(&station).is_some() { mark::NEIGHBOR } else { mark::STRANGER });
    Ok(TC_ACT_OK)
}
