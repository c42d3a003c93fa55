//! Keeps all of a client's flows to the sticky ports on one gateway.

use aya_ebpf::bindings::BPF_NOEXIST;
use mesh_common::maps::{Client, Flow, FlowKey, GatewayTable};

use crate::kernel::{Table, lend};
use crate::maps::{CLIENTS, STICKY_PORTS};
use crate::work::Work;

#[inline(always)]
fn is_sticky(key: &FlowKey) -> bool {
    let port = usize::from(key.destination_port);
    key.has_ports()
        && STICKY_PORTS.entry(&0).is_some_and(|set| set[port / 8] >> (port % 8) & 1 != 0)
}

/// The entry of a new flow's client, if the flow is sticky and there is room. It may be blank.
#[inline(always)]
pub fn client(work: &Work, key: &FlowKey, now: u32) -> Option<&'static mut Client> {
    if work.gateways.mode == GatewayTable::SINGLE || !is_sticky(key) {
        return None;
    }
    // It fails if the client has an entry or the table is full, which the lookup tells apart.
    let blank = Client { last_seen_ms: now, ..Client::default() };
    #[expect(clippy::needless_borrows_for_generic_args, reason = "a copy would be on the stack")]
    let _ = lend(blank, |blank| CLIENTS.insert(&key.source, blank, BPF_NOEXIST.into()));
    CLIENTS.entry(&key.source)
}

/// Whether the client has a gateway that can take the packet.
#[inline(always)]
pub fn holds(client: &Client, work: &Work, now: u32) -> bool {
    (now.wrapping_sub(client.last_seen_ms) as i32) < Client::IDLE_MS as i32
        && work.serves(client.gateway, client.slot as usize, work.able)
}

/// Notes a packet of a flow, in either direction. Its client hears of one every four seconds.
#[inline(always)]
pub fn touch(flow: &mut Flow, key: &FlowKey, now: u32) {
    if (now ^ flow.last_seen_ms) >> 12 != 0
        && is_sticky(key)
        && let Some(client) = CLIENTS.entry(&key.source)
        && client.gateway == flow.gateway
    {
        client.last_seen_ms = now;
    }
    flow.last_seen_ms = now;
}
