//! Sorts a packet into a class.

use mesh_common::maps::PolicyRow;

use crate::kernel::{Table, reload, save};
use crate::maps::{CLASS_GATEWAYS, POLICIES};
use crate::work::Work;

/// Sets the class to that of the first row that the packet matches, and applies what it names.
#[inline(always)]
pub fn classify(work: &mut Work) {
    save(&mut work.class, 0);
    (work.route.class, work.named.gateway.0, work.named.strict) = (0, 0, 0);
    if !work.has_policies {
        return;
    }
    let Some(table) = POLICIES.entry(&0) else { return };
    let key = &work.packet.key;
    // A fragment that came before its first has no ports, though its protocol does.
    let has_ports = key.has_ports() && key.source_port | key.destination_port != 0;
    work.traits = PolicyRow::traits(key.protocol, work.packet.dscp(), key.ipv6, has_ports);
    work.mark = if work.ticket.number().is_some() { 0 } else { work.ticket.mark };
    for (index, row) in (0..).zip(&table.rows) {
        if index >= reload(&table.count) {
            break;
        }
        if matches(row, work) {
            save(&mut work.class, row.class);
            break;
        }
    }
    if let Some(named) = CLASS_GATEWAYS.entry(&reload(&work.class)) {
        work.named = *named;
        work.route.class = if named.shares_routes == 0 { work.class } else { 0 };
    }
}

/// It has one branch, where the plain form would have the verifier try a dozen for each row.
#[inline(always)]
fn matches(row: &PolicyRow, work: &Work) -> bool {
    let key = &work.packet.key;
    let (first, last) = (u32::from(row.first_port), u32::from(row.last_port));
    let outside = |port: u16| u32::from(port).wrapping_sub(first) | last.wrapping_sub(port.into());
    let ports = (outside(key.source_port) & outside(key.destination_port)) >> 16;
    let traits = (reload(&work.traits) ^ row.traits) & row.traits_mask;
    let mark = (reload(&work.mark) ^ row.mark) & row.mark_mask;
    let addresses = row.source.mismatch(&key.source) | row.destination.mismatch(&key.destination);
    ports | traits | mark | addresses == 0
}
