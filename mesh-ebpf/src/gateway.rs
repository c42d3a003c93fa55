//! Chooses the gateway for a packet that leaves the mesh.

use mesh_common::DropReason;
use mesh_common::maps::{Flow, GatewayTable};
use mesh_common::option::{MAX_SPRAYED_LEN, Spray};

use crate::kernel::{self, Skb, Table, reload, save};
use crate::maps::{GATEWAY_TRAFFIC, GATEWAYS};
use crate::packet::SHORT_HEADER_LEN;
use crate::work::{Slots, Work};
use crate::{flow, turns};

/// Sets `work.slot`, the route's node and, for a packet that is to be sprayed, the option. It
/// leaves `work.able` empty if no gateway can take the packet. Returns the flow if it has an entry.
#[inline(always)]
pub fn choose(skb: Skb, work: &mut Work) -> Option<&'static mut Flow> {
    work.read_clock();
    find_able(work);
    let quote = usize::from(work.packet.transport + SHORT_HEADER_LEN);
    let is_quote = reload(&work.packet.is_icmp_error) && work.other.read(skb, quote);
    if is_quote {
        work.other.key = work.other.key.reversed();
    }
    save(&mut work.is_quote, is_quote);
    let flow = flow::follow(work);
    if let Some(flow) = &flow
        && reload(&work.gateways.mode) == GatewayTable::PACKET
    {
        spray(work, flow);
    }
    work.route.node = work.gateways.nodes[work.slot()];
    flow
}

/// Finds the gateways that serve the packet's family, accept its source and suit its policy.
#[inline(always)]
fn find_able(work: &mut Work) {
    save(&mut work.among, 0);
    if reload(&work.gateways.pin_count) != 0 {
        find_owners(work);
    }
    let table = &work.gateways;
    let family = if reload(&work.packet.key.ipv6) == 0 { table.ipv4 } else { table.ipv6 };
    let owners = reload(&work.among);
    save(&mut work.able, if owners == 0 { family } else { family & owners });
    if work.named.strict != 0 {
        let named = work.named.gateway.0;
        let is_able = turns::find(work, reload(&work.able), |node| node == named);
        let able = Slots::from(is_able) << work.slot();
        save(&mut work.able, able);
    }
}

/// Adds to `work.among` the gateways that have a source prefix around the packet's source.
#[inline(always)]
fn find_owners(work: &mut Work) {
    let (Some(table), key) = (GATEWAYS.entry(&0), &work.packet.key) else { return };
    for (index, pin) in table.pins.iter().enumerate() {
        if index >= reload(&table.pin_count).into() {
            break;
        }
        if pin.prefix.mismatch(&key.source) | u32::from(pin.ipv6 ^ key.ipv6) == 0 {
            let owners = reload(&work.among) | pin.gateway;
            save(&mut work.among, owners);
        }
    }
}

/// Moves `work.slot` from the designated gateway to the one whose turn it is.
#[inline(always)]
fn spray(work: &mut Work, flow: &Flow) {
    work.mtu_offered = MAX_SPRAYED_LEN;
    let (table, designated): (_, Slots) = (&work.gateways, 1 << work.slot());
    let others = table.spray_via[work.slot()] & table.weighted & !designated;
    if others == 0 || !work.packet.can_be_sprayed() {
        return;
    }
    work.option = Spray::new(flow.gateway, 0);
    let own = designated & table.weighted;
    let lanes = turns::lanes(work, flow.sequence, work.settings.spray_pause_ms, own, others);
    work.among = if work.segments.largest <= MAX_SPRAYED_LEN { lanes } else { designated };
    turns::pick_richest(work, &flow.tokens, turns::by_size);
}

/// Has a sprayed packet's gateway pay for it, and numbers it if it is sent. The designated
/// gateway would wait for a number that never came.
#[inline(always)]
pub fn charge(work: &mut Work, flow: &mut Flow) -> Result<(), DropReason> {
    kernel::exclusively(work.hash, || {
        let is_sent = reload(&work.prepared).is_ok();
        work.option.sequence = (flow.sequence as u16).into();
        flow.sequence =
            turns::advanced(work, flow.sequence, is_sent.into(), work.slot() == flow.index());
        turns::settle(work, &mut flow.tokens, turns::by_size);
    })
}

#[inline(always)]
pub fn count_outbound(work: &Work) {
    if let Some(counts) = GATEWAY_TRAFFIC.entry(&work.slot.into()) {
        counts.sent += work.segments.traffic(0);
    }
}
