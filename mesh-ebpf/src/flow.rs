//! The flow table: it keeps each flow that leaves the mesh on one gateway.

use aya_ebpf::bindings::BPF_NOEXIST;
use mesh_common::maps::{Client, Flow, FlowKey, GATEWAY_SLOTS, GatewayTable};

use crate::kernel::{self, Table, reload, save};
use crate::maps::{CLIENT_TOKENS, FLOWS, TOKENS};
use crate::packet::{FIN, Packet, RST, digest, mix};
use crate::work::{Slots, Work};
use crate::{report, sticky, turns};

/// What the tokens of new flows and clients are locked by.
const PLACING: u32 = 0;

/// Sets `work.slot` to the designated gateway of the packet's flow, and returns the flow if it has
/// an entry. It leaves `work.able` empty if no gateway can take the packet.
///
/// With `work.is_quote` the flow is that of `work.other`, and only lends its gateway to an ICMP error.
#[inline(always)]
pub fn follow(work: &mut Work) -> Option<&'static mut Flow> {
    let found = FLOWS.entry(key(work));
    if let Some(flow) = found
        && !(work.packet.opens && flow.is_closed())
    {
        // The far end expects its answers from the gateway that it chose.
        let is_quote = reload(&work.is_quote);
        let able = if is_quote || flow.is_inbound() { work.gateways.working } else { work.able };
        if work.serves(flow.gateway, flow.index(), able) {
            (work.able, work.slot) = (able, flow.index() as u8);
            return (!is_quote).then_some(flow);
        }
    }
    if reload(&work.able) == 0 {
        return None;
    }
    work.hash = digest(key(work));
    narrow(work);
    place_without_state(work);
    if reload(&work.is_quote) { None } else { place(work) }
}

#[inline(always)]
fn key(work: &Work) -> &FlowKey {
    if reload(&work.is_quote) { &work.other.key } else { &work.packet.key }
}

/// Notes a packet that leaves by its flow's gateway.
#[inline(always)]
pub fn note_sent(work: &Work, flow: &mut Flow) {
    sticky::touch(flow, &work.packet.key, work.now_ms);
    flow.sent += work.segments.traffic(0);
    note_end(&work.packet, &mut flow.closed_out, &mut flow.closed_in);
}

#[inline(always)]
pub fn note_end(packet: &Packet, this_way: &mut u8, other_way: &mut u8) {
    if packet.tcp_flags & (FIN | RST) != 0 {
        *this_way = 1;
    }
    if packet.tcp_flags & RST != 0 {
        *other_way = 1;
    }
}

/// The entry of `key`, which is made for the chosen gateway if there is none and there is room.
#[inline(always)]
pub fn enter(work: &mut Work, key: impl Fn(&Work) -> &FlowKey) -> Option<&'static mut Flow> {
    work.new_flow.slot = work.slot;
    work.new_flow.gateway = work.gateways.nodes[work.slot()];
    work.new_flow.last_seen_ms = work.now_ms;
    // It fails if the flow has an entry or the table is full, which the lookup tells apart.
    #[expect(clippy::needless_borrows_for_generic_args, reason = "a copy would call `memcpy`")]
    let _ = FLOWS.insert(key(work), &work.new_flow, BPF_NOEXIST.into());
    FLOWS.entry(key(work))
}

/// Moves a flow to the chosen gateway, where it begins anew.
#[inline(always)]
pub fn restart(work: &Work, flow: &mut Flow, inbound: u8) {
    flow.slot = work.slot() as u8 | inbound;
    flow.gateway = work.gateways.nodes[work.slot()];
    (flow.answered, flow.closed_out, flow.closed_in) = (0, 0, 0);
}

/// Sets `work.among` to the gateways for a new flow, and `work.is_named`.
#[inline(always)]
fn narrow(work: &mut Work) {
    let named = reload(&work.named.gateway).0;
    let is_named = named != 0 && turns::find(work, reload(&work.able), |node| node == named);
    let among: Slots = if is_named { 1 << work.slot() } else { turns::preferred(work) };
    save(&mut work.among, among);
    save(&mut work.is_named, is_named);
}

/// Chooses a gateway for a flow that has none, and records it if there is room.
///
/// The choice without state stands if the flow can get no entry. A connection that is already open
/// may be one that had none, so it keeps that choice as well.
#[inline(always)]
fn place(work: &mut Work) -> Option<&'static mut Flow> {
    let flow = enter(work, |work| &work.packet.key);
    let now = work.now_ms;
    let client =
        if reload(&work.is_named) { None } else { sticky::client(work, &work.packet.key, now) };
    let is_tcp = work.packet.key.protocol == FlowKey::TCP;
    let is_open = is_tcp && !work.packet.opens;
    let is_kept = flow.is_some() || client.is_some();
    let has_turn = is_kept && !is_open && work.gateways.mode != GatewayTable::SINGLE;
    let tokens = match client {
        Some(_) => CLIENT_TOKENS.entry(&0),
        None => TOKENS.entry(&u32::from(!is_tcp)),
    }?;
    kernel::exclusively(PLACING, || {
        match &client {
            Some(client) if sticky::holds(client, work, now) => work.slot = client.slot as u8,
            _ if has_turn => {
                turns::pick_richest(work, tokens, turns::by_flow);
                turns::settle(work, tokens, turns::by_flow);
            }
            _ => {}
        }
        if let Some(client) = client {
            let (gateway, slot) = (work.gateways.nodes[work.slot()], work.slot() as u32);
            *client = Client { gateway, slot, last_seen_ms: now };
        }
    })
    .ok()?;
    let Some(flow) = flow else {
        report::flow_table_full();
        return None;
    };
    // An inbound flow returns to its gateway with the next packet that comes by it.
    restart(work, flow, if work.packet.opens { 0 } else { flow.slot & Flow::INBOUND });
    Some(flow)
}

/// A choice that every packet of a flow repeats: the best gateway in `single` mode, else the one
/// that hashes highest with the flow. That one changes only if it goes, or a higher one comes.
#[inline(always)]
fn place_without_state(work: &mut Work) {
    turns::pick_highest::<GATEWAY_SLOTS>(work, |work, slot| match reload(&work.gateways.mode) {
        GatewayTable::SINGLE => !u32::from(work.gateways.ranks[slot]),
        _ => mix(reload(&work.hash) ^ work.gateways.nodes[slot].0),
    });
}
