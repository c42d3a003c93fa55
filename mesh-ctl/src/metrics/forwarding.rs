//! The forwarding plane's drops and maps.

use super::page::Page;
use crate::snapshot::Snapshot;

pub fn add(page: &mut Page, snapshot: &Snapshot) {
    let kernel = &snapshot.kernel;
    page.each(["reason"], &kernel.drops, |(reason, _)| [reason.name().into()]).counter(
        "mesh_drops_total",
        "Packets that the forwarding plane dropped.",
        |(_, count)| *count,
    );
    page.one(kernel)
        .gauge("mesh_held_packets", "Packets that wait for a route.", |kernel| kernel.held_packets);
    page.each(["map"], &kernel.maps, |map| [map.name.into()])
        .gauge("mesh_map_entries", "Entries in an eBPF map.", |map| map.used)
        .gauge("mesh_map_capacity", "The most entries that it holds.", |map| map.capacity)
        .counter("mesh_map_refusals_total", "Entries that found it full.", |map| map.refused);
}
