//! Passes sprayed packets between gateways, through a VXLAN device.

use mesh_common::tunnel::{NETWORK, TunnelHeader};
use mesh_common::upcall::Ticket;
use mesh_common::{DropReason, ETHERTYPE_CONTROL, NodeTag};

use crate::kernel::{self, Frame, Skb, Table, Verdict};
use crate::maps::{RECIPIENTS, SENDERS, TUNNEL};
use crate::order;
use crate::packet::{ETHERTYPE_IPV4, ETHERTYPE_IPV6};
use crate::work::Work;

/// Sends a plain IP frame to another gateway.
#[inline(always)]
pub fn send(skb: Skb, gateway: NodeTag, sequence: u16, flags: u16) -> Verdict {
    let tunnel = TUNNEL.entry(&0).filter(|tunnel| tunnel.ifindex != 0);
    let (tunnel, to) = tunnel.zip(RECIPIENTS.entry(&gateway)).ok_or(DropReason::NoTunnel)?;
    let header = TunnelHeader {
        token: to.token,
        sequence: sequence.into(),
        reserved: flags.into(),
        ethertype: skb.ethertype().into(),
    };
    kernel::lend(header, |header| skb.store(0, header))?;
    skb.set_mark(0);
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
        ETHERTYPE_CONTROL => return kernel::CONSUMED,
        ETHERTYPE_IPV4 | ETHERTYPE_IPV6 => {}
        _ => return Err(DropReason::BadPacket),
    }
    let (work, sequence) = (Work::fetch()?, header.sequence.get());
    // The hash is that of the datagram around it.
    skb.forget_flow_hash();
    if header.reserved.get() & TunnelHeader::REPLY != 0 {
        let ticket = Ticket { cause: Ticket::RETURNED, ..Ticket::default() };
        skb.store(0, &ticket.for_reply(Ticket::CARRIED, sender.node, sequence))?;
        return Ok(kernel::send_in(work.local.peer));
    }
    work.read_packet(skb)?;
    order::deliver(skb, work, sequence, sender.node)
}
