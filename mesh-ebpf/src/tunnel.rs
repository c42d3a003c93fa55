//! Brings a sprayed packet to its designated gateway, through a VXLAN device if that is another.

use aya_ebpf::bindings::TC_ACT_STOLEN;
use mesh_common::header::{DataHeader, UNIT, header_len};
use mesh_common::maps::Local;
use mesh_common::option::Spray;
use mesh_common::tunnel::{NETWORK, TunnelHeader};
use mesh_common::{DropReason, ETHERTYPE_CONTROL, NodeTag};

use crate::frame::ETHERNET_LEN;
use crate::kernel::{self, Skb, Table, Verdict};
use crate::maps::{LOCAL, RECIPIENTS, SENDERS, TUNNEL};
use crate::order;
use crate::packet::{ETHERTYPE_IPV4, ETHERTYPE_IPV6};

/// The option is looked for among this many.
const MAX_OPTIONS: usize = 4;

/// The frame's spray option. It must still have its header.
#[inline(always)]
pub fn find_spray(skb: Skb, header: &DataHeader) -> Option<Spray> {
    let mut at = ETHERNET_LEN + header_len(header.hops.into());
    for _ in 0..MAX_OPTIONS {
        if at >= ETHERNET_LEN + header.total_len() {
            break;
        }
        let option: Spray = skb.load(at)?;
        if option.kind == Spray::KIND {
            return Some(option);
        }
        at += usize::from(option.units) * UNIT;
    }
    None
}

/// Takes a sprayed packet that has come through the mesh and lost its header.
#[inline(always)]
pub fn from_mesh(skb: Skb, spray: Spray, local: &Local) -> Verdict {
    let designated = NodeTag(spray.gateway.get());
    if designated == local.node {
        return order::deliver(skb, spray.sequence.get(), local.node, local);
    }
    let tunnel = TUNNEL.entry(&0).filter(|tunnel| tunnel.ifindex != 0);
    let (tunnel, to) = tunnel.zip(RECIPIENTS.entry(&designated)).ok_or(DropReason::NoTunnel)?;
    let header = TunnelHeader {
        token: to.token,
        sequence: spray.sequence,
        reserved: 0.into(),
        ethertype: skb.ethertype().into(),
    };
    skb.store(0, &header)?;
    skb.set_tunnel_end(&to.address, NETWORK)?;
    Ok(kernel::send_out(tunnel.ifindex))
}

/// Takes whatever the VXLAN device has received, from anybody.
#[inline(always)]
pub fn from_wire(skb: Skb) -> Verdict {
    let header: TunnelHeader = skb.load(0).ok_or(DropReason::NotGateway)?;
    let sender = SENDERS.entry(&header.token).ok_or(DropReason::NotGateway)?;
    if !skb.has_tunnel_end(&sender.address, NETWORK) {
        return Err(DropReason::NotGateway);
    }
    sender.packets = sender.packets.wrapping_add(1);
    match header.ethertype.get() {
        ETHERTYPE_CONTROL => Ok(TC_ACT_STOLEN),
        ETHERTYPE_IPV4 | ETHERTYPE_IPV6 => {
            let local = LOCAL.entry(&0).ok_or(DropReason::Internal)?;
            order::deliver(skb, header.sequence.get(), sender.node, local)
        }
        _ => Err(DropReason::BadPacket),
    }
}
