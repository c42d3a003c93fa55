//! What happens to a frame that comes in on a mesh interface.

use aya_ebpf::bindings::xdp_action::XDP_PASS;
use mesh_common::header::DataHeader;
use mesh_common::maps::{Link, Station};
use mesh_common::upcall::{Notice, mark};
use mesh_common::{DropReason, ETHERTYPE_CONTROL, ETHERTYPE_DATA, wrapped};

use crate::frame::{ETHERNET_LEN, Ethernet, Shape};
use crate::kernel::{self, Frame, Skb, Table, Verdict, Xdp};
use crate::maps::STATIONS;
use crate::relay::Arrival;
use crate::{checksum, deliver};

/// Relays a frame if all is well with it and its next interface takes frames from XDP. Any other
/// is left untouched and uncounted for [`receive`], which alone can tell if it had a VLAN tag.
#[inline(always)]
pub fn relay_natively(frame: Xdp) -> Option<u32> {
    let shape = Shape::of(frame, u16::from_be(frame.view::<Ethernet>(0)?.ethertype))?;
    let verdict = Arrival::admit(frame, shape, |mut arrival| {
        let to = arrival.next_link()?;
        let packet = ETHERNET_LEN + shape.overhead(arrival.header);
        if arrival.is_last_hop()
            || to.egress != Link::FROM_XDP
            || shape == Shape::Wrapped && checksum::may_be_open(frame, packet)
        {
            return Ok(XDP_PASS as i8);
        }
        arrival.note_receipt();
        arrival.advance(to)?;
        Ok(kernel::send_out(to.ifindex))
    });
    verdict.ok().map(|verdict| verdict as u32)
}

/// Handles the mesh's frames, and leaves all others to the next filter.
#[inline(always)]
pub fn receive(skb: Skb) -> Verdict {
    match skb.ethertype() {
        _ if skb.has_vlan_tag() => kernel::NEXT_FILTER,
        ETHERTYPE_CONTROL => sort_control(skb),
        ethertype @ (ETHERTYPE_DATA | wrapped::ETHERTYPE) => {
            gather(skb, ETHERNET_LEN + wrapped::FIXED_LEN)?;
            Shape::of(skb, ethertype).map_or(kernel::NEXT_FILTER, |shape| receive_data(skb, shape))
        }
        _ => kernel::NEXT_FILTER,
    }
}

#[inline(always)]
fn receive_data(skb: Skb, shape: Shape) -> Verdict {
    if let Some(header) = skb.view::<DataHeader>(shape.header_offset()) {
        gather(skb, shape.slot_offset(header.index.into()) + size_of::<u16>())?;
    }
    Arrival::admit(skb, shape, |arrival| pass_on(skb, arrival)).map_err(|reason| match reason {
        DropReason::NotNeighbor if skb.is_for_another_host() => DropReason::NotForUs,
        other => other,
    })
}

#[inline(always)]
fn pass_on(skb: Skb, mut arrival: Arrival<Skb>) -> Verdict {
    arrival.note_receipt();
    if arrival.is_last_hop() {
        return deliver::arrive(skb, &arrival);
    }
    let to = arrival.next_link().inspect_err(|reason| {
        let kind = if *reason == DropReason::TooBig { Notice::TOO_BIG } else { Notice::DEAD_END };
        arrival.alert(kind, arrival.next_label());
    })?;
    arrival.advance(to)?;
    arrival.shape.set_queueing(skb, arrival.header);
    Ok(kernel::send_out(to.ifindex))
}

/// Brings the frame's first bytes into one piece, where a driver has left some of them in pages.
#[inline(always)]
fn gather(skb: Skb, needed: usize) -> Result<(), DropReason> {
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
    kernel::PASS
}
