//! The flow table, as `mesh-ctl flows` shows it.

use mesh_client::{Flow, NodeId};
use mesh_datapath::FlowReader;

/// The `limit` flows that were active most lately. It is slow, and so work for another thread.
pub fn list(table: &FlowReader, gateways: &[NodeId], limit: usize) -> Vec<Flow> {
    let mut flows = table.list();
    flows.sort_unstable_by_key(|flow| flow.idle);
    flows.into_iter().take(limit).map(|flow| show(flow, gateways)).collect()
}

fn show(flow: mesh_datapath::Flow, gateways: &[NodeId]) -> Flow {
    Flow {
        protocol: protocol_name(flow.protocol),
        source: flow.source,
        destination: flow.destination,
        gateway: gateways.iter().copied().find(|it| it.tag() == flow.gateway),
        tx_packets: flow.sent.packets,
        tx_bytes: flow.sent.bytes,
        idle_ms: flow.idle.as_millis() as u64,
        closed: flow.closed,
    }
}

fn protocol_name(number: u8) -> String {
    match i32::from(number) {
        libc::IPPROTO_TCP => "tcp".into(),
        libc::IPPROTO_UDP => "udp".into(),
        libc::IPPROTO_ICMP | libc::IPPROTO_ICMPV6 => "icmp".into(),
        _ => number.to_string(),
    }
}
