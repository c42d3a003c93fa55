//! The flow table, as `mesh-ctl flows` shows it.

use mesh_client::Flow;

use crate::daemon::Daemon;

impl Daemon {
    /// The `limit` flows that were active most lately.
    pub fn flows(&self, limit: usize) -> Vec<Flow> {
        let gateways = self.node.gateways();
        let mut flows = self.datapath.flows();
        flows.sort_unstable_by_key(|flow| flow.idle);
        let show = |flow: mesh_datapath::Flow| Flow {
            protocol: protocol_name(flow.protocol),
            source: flow.source,
            destination: flow.destination,
            gateway: gateways.iter().map(|it| it.address).find(|it| it.tag() == flow.gateway),
            tx_packets: flow.sent.packets,
            tx_bytes: flow.sent.bytes,
            idle_ms: flow.idle.as_millis() as u64,
            closed: flow.closed,
        };
        flows.into_iter().take(limit).map(show).collect()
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
