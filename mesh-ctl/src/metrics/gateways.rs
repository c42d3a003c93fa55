//! The gateways that the node uses, and its own part as one.

use mesh_common::maps::GatewayTable;

use super::page::{Page, bytes_per_second};
use crate::snapshot::Snapshot;

pub fn add(page: &mut Page, snapshot: &Snapshot) {
    page.one(&snapshot.gateways).gauge(
        "mesh_gateways",
        "Other nodes' working gateways that it has a route to.",
        |gateways| gateways.len(),
    );
    others(page, snapshot);
    own(page, snapshot);
}

fn others(page: &mut Page, snapshot: &Snapshot) {
    page.each(["gateway"], &snapshot.gateways, |gateway| [gateway.address.to_string()])
        .gauge("mesh_gateway_weight_ratio", "Its share of new traffic.", |gateway| gateway.weight)
        .gauge("mesh_gateway_tokens", "What deficit round robin owes it, in flows.", |gateway| {
            let mut slots = snapshot.kernel.gateways.iter();
            let slot = slots.find(|slot| slot.node == gateway.address.tag())?;
            Some(f64::from(slot.tokens) / f64::from(GatewayTable::TOTAL_SHARE))
        })
        .gauge("mesh_gateway_ett_seconds", "The cost of the route to it.", |gateway| {
            gateway.ett_us / 1e6
        })
        .gauge("mesh_gateway_capacity_bytes_per_second", "Its advertised capacity.", |gateway| {
            bytes_per_second(gateway.capacity_mbit)
        })
        .gauge("mesh_gateway_load_bytes_per_second", "Its advertised load.", |gateway| {
            bytes_per_second(gateway.load_mbit)
        })
        .counter("mesh_gateway_tx_bytes_total", "Sent out through it.", |gateway| gateway.tx_bytes)
        .counter("mesh_gateway_rx_bytes_total", "Received through it.", |gateway| gateway.rx_bytes);
}

fn own(page: &mut Page, snapshot: &Snapshot) {
    page.one(snapshot.uplink_works).gauge(
        "mesh_uplink_up",
        "1 while the uplink's probes are answered. Only on a gateway.",
        |works| *works,
    );
    page.one(snapshot.kernel.reorder)
        .counter("mesh_reorder_held_total", "Sprayed packets that came early.", |it| it.held)
        .counter("mesh_reorder_timeouts_total", "Gaps given up for their age.", |it| it.timeouts)
        .counter("mesh_reorder_overflows_total", "Gaps given up for room.", |it| it.overflows)
        .gauge("mesh_reorder_bytes", "What waits to be put in order.", |it| it.bytes);
}
