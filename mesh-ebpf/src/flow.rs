//! The flow table: it keeps each flow that leaves the mesh on one gateway.

use aya_ebpf::bindings::BPF_NOEXIST;
use mesh_common::maps::{Flow, FlowKey, GATEWAY_SLOTS, GatewayTable};

use crate::kernel::{self, Table, reload};
use crate::maps::{FLOWS, TOKENS};
use crate::packet::{ACK, FIN, Packet, RST, SYN};
use crate::report::{self, mix};
use crate::turns;
use crate::work::{Slots, Work};

/// Sets `work.slot` to the designated gateway of the packet's flow, one of `work.able`, and
/// returns the flow if it has an entry.
#[inline(always)]
pub fn follow(work: &mut Work, table: &GatewayTable) -> Option<&'static mut Flow> {
    let opens = work.packet.tcp_flags & (SYN | ACK) == SYN;
    let flow = match FLOWS.entry(&work.packet.key) {
        Some(flow) if is_served(flow, work.able, table) && !(opens && flow.is_closed()) => flow,
        _ => place(work, table)?,
    };
    work.slot = flow.slot;
    flow.last_seen_ms = kernel::now_ms();
    flow.sent += work.traffic;
    note_end(&work.packet, &mut flow.closed_out, &mut flow.closed_in);
    Some(flow)
}

/// Sets `work.slot` for an ICMP error about `work.quoted`, which came in through a gateway.
#[inline(never)]
pub fn follow_quoted(work: &mut Work, table: &GatewayTable) {
    let key = work.quoted.key.reversed();
    match FLOWS.entry(&key) {
        Some(flow) if is_served(flow, table.working, table) => work.slot = flow.slot,
        _ => place_without_state(work, table, digest(&key)),
    }
}

/// Notes a packet that came back through a gateway.
#[inline(always)]
pub fn note_reply(packet: &Packet) {
    if let Some(flow) = FLOWS.entry(&packet.key.reversed()) {
        flow.answered = 1;
        flow.last_seen_ms = kernel::now_ms();
        note_end(packet, &mut flow.closed_in, &mut flow.closed_out);
    }
}

#[inline(always)]
fn note_end(packet: &Packet, this_way: &mut u8, other_way: &mut u8) {
    if packet.tcp_flags & (FIN | RST) != 0 {
        *this_way = 1;
    }
    if packet.tcp_flags & RST != 0 {
        *other_way = 1;
    }
}

#[inline(always)]
fn is_served(flow: &Flow, able: Slots, table: &GatewayTable) -> bool {
    let slot = usize::from(flow.slot) % GATEWAY_SLOTS;
    able >> slot & 1 != 0 && table.nodes[slot] == flow.gateway
}

/// Chooses a gateway for a flow that has none, and records it if there is room.
#[inline(never)]
fn place(work: &mut Work, table: &GatewayTable) -> Option<&'static mut Flow> {
    // This is the choice if the flow can get no entry. A connection that is already open may be
    // one that had none, so it keeps that choice as well.
    place_without_state(work, table, digest(&work.packet.key));
    work.new_flow.slot = work.slot;
    work.new_flow.gateway = table.nodes[work.slot()];
    work.new_flow.last_seen_ms = kernel::now_ms();
    // It fails if the flow has an entry or the table is full, which the lookup tells apart.
    let (key, new_flow) = (&work.packet.key, &work.new_flow);
    let _ = FLOWS.insert(key, new_flow, BPF_NOEXIST.into());
    let Some(flow) = FLOWS.entry(key) else {
        report::flow_table_full();
        return None;
    };
    let is_tcp = work.packet.key.protocol == FlowKey::TCP;
    let is_open = is_tcp && work.packet.tcp_flags & (SYN | ACK) != SYN;
    if !is_open && table.mode != GatewayTable::SINGLE {
        work.among = turns::preferred(work.able, table);
        turns::take_turn(work, table, TOKENS.entry(&u32::from(!is_tcp))?, 1);
    }
    flow.slot = reload(&work.slot);
    flow.gateway = table.nodes[work.slot()];
    (flow.answered, flow.closed_out, flow.closed_in) = (0, 0, 0);
    Some(flow)
}

/// A choice that every packet of a flow repeats: the best gateway in `single` mode, else the one
/// that hashes highest with the flow. That one changes only if it goes, or a higher one comes.
#[inline(never)]
fn place_without_state(work: &mut Work, table: &GatewayTable, digest: u32) {
    work.among = turns::preferred(work.able, table);
    turns::pick_highest(work, table, |slot| match reload(&table.mode) {
        GatewayTable::SINGLE => !u32::from(table.ranks[slot]),
        _ => mix(digest ^ table.nodes[slot].0),
    });
}

#[inline(always)]
pub fn digest(key: &FlowKey) -> u32 {
    let ports = u32::from(key.source_port) << 16 | u32::from(key.destination_port);
    let fold = |words: &[u32; 4]| mix(words[0] ^ words[2]) ^ words[1] ^ words[3];
    mix(mix(mix(ports) ^ fold(&key.source.0)) ^ fold(&key.destination.0))
}
