//! Chooses the gateway for a packet that leaves the mesh, by deficit round robin.

use mesh_common::NodeTag;
use mesh_common::maps::{Flow, GatewayTable, MAX_SOURCE_PINS, Traffic};
use mesh_common::option::MAX_SPRAYED_LEN;

use crate::frame::ETHERNET_LEN;
use crate::kernel::{self, Frame, Skb, Table, reload};
use crate::maps::{GATEWAY_TRAFFIC, GATEWAYS};
use crate::packet::{Piece, SHORT_HEADER_LEN, SYN};
use crate::turns::{pick_highest, take_turn};
use crate::work::{Slots, WORK, Work};
use crate::{flow, mss};

/// Sets `work.slot` and the route's node, or leaves `work.able` empty if no gateway can take the
/// packet. Returns the packet's flow if it is to be sprayed.
#[inline(never)]
pub fn choose(skb: Skb, work: &mut Work) -> Option<&'static mut Flow> {
    let table = GATEWAYS.entry(&0)?;
    find_able(work, table);
    if reload(&work.able) == 0 {
        return None;
    }
    let quote = usize::from(work.packet.transport + SHORT_HEADER_LEN);
    let sprayed = if work.packet.is_icmp_error && work.quoted.read(skb, quote) {
        flow::follow_quoted(work, table);
        None
    } else {
        flow::follow(work, table).and_then(|flow| spray(skb, work, table, flow))
    };
    work.route.node = table.nodes[work.slot()];
    sprayed
}

/// Finds the gateways that serve the packet's family and accept its source.
#[inline(never)]
fn find_able(work: &mut Work, table: &GatewayTable) {
    let key = &work.packet.key;
    let owners = &mut work.among;
    *owners = 0;
    kernel::repeat(table.pin_count.into(), |index| {
        let pin = &table.pins[index % MAX_SOURCE_PINS];
        if pin.prefix.mismatch(&key.source) | u32::from(pin.ipv6 ^ key.ipv6) == 0 {
            *owners |= pin.gateway;
        }
        true
    });
    let family = if key.ipv6 == 0 { table.ipv4 } else { table.ipv6 };
    work.able = if *owners == 0 { family } else { family & *owners };
}

/// In `packet` mode, moves `work.slot` from the designated gateway to the one whose turn it is.
#[inline(always)]
fn spray(
    skb: Skb,
    work: &mut Work,
    table: &GatewayTable,
    flow: &'static mut Flow,
) -> Option<&'static mut Flow> {
    if table.mode != GatewayTable::PACKET {
        return None;
    }
    mss::clamp(skb, &work.packet, MAX_SPRAYED_LEN);
    let designated: Slots = 1 << work.slot();
    let others = table.spray_via[work.slot()] & table.weighted & !designated;
    let packet = &work.packet;
    let is_plain = packet.piece == Piece::Whole && packet.tcp_flags & SYN == 0;
    if others == 0 || !packet.key.has_ports() || !is_plain {
        return None;
    }
    if work.largest <= MAX_SPRAYED_LEN && work.traffic.packets == 1 {
        work.among = others | designated & table.weighted;
        take_turn(work, table, &mut flow.tokens, work.largest);
    }
    Some(flow)
}

#[inline(always)]
pub fn count_outbound(work: &Work) {
    if let Some(counts) = GATEWAY_TRAFFIC.entry(&work.slot.into()) {
        counts.sent += work.traffic;
    }
}

/// Accounts for a delivered packet, without its header, if `source` is a gateway.
#[inline(never)]
pub fn note_inbound(skb: Skb, source: NodeTag) {
    let (Some(table), Some(work)) = (GATEWAYS.entry(&0), WORK.entry(&0)) else { return };
    work.among = table.working;
    pick_highest(work, table, |slot| (table.nodes[slot] == source).into());
    if reload(&work.highest) == 0 {
        return;
    }
    if let Some(counts) = GATEWAY_TRAFFIC.entry(&reload(&work.slot).into()) {
        let bytes = u64::from(skb.len()) - ETHERNET_LEN as u64;
        counts.received += Traffic { packets: skb.segments().into(), bytes };
    }
    if work.packet.read(skb, ETHERNET_LEN) {
        flow::note_reply(&work.packet);
        if table.mode == GatewayTable::PACKET {
            mss::clamp(skb, &work.packet, MAX_SPRAYED_LEN);
        }
    }
}
