//! Sorts a packet into a class.

use mesh_common::maps::{MAX_POLICIES, PolicyRow};

use crate::kernel::{self, Table, reload};
use crate::maps::POLICIES;
use crate::work::Work;

/// Sets the class to that of the first row that the packet matches, if any.
#[inline(never)]
pub fn classify(work: &mut Work) {
    let Some(table) = POLICIES.entry(&0) else { return };
    let key = &work.packet.key;
    // A fragment that came before its first has no ports, though its protocol does.
    let has_ports = key.has_ports() && key.source_port | key.destination_port != 0;
    work.traits = PolicyRow::traits(key.protocol, work.packet.dscp, key.ipv6, has_ports);
    kernel::repeat(table.count, |index| match &table.rows[index % MAX_POLICIES] {
        row if matches(row, work) => {
            work.route.class = row.class;
            false
        }
        _ => true,
    });
}

/// It has one branch, where the plain form would have the verifier try a dozen for each row.
#[inline(always)]
fn matches(row: &PolicyRow, work: &Work) -> bool {
    let key = &work.packet.key;
    let (first, last) = (u32::from(row.first_port), u32::from(row.last_port));
    let outside = |port: u16| u32::from(port).wrapping_sub(first) | last.wrapping_sub(port.into());
    let ports = (outside(key.source_port) & outside(key.destination_port)) >> 16;
    let traits = (reload(&work.traits) ^ row.traits) & row.traits_mask;
    let mark = (work.ticket.mark ^ row.mark) & row.mark_mask;
    let addresses = row.source.mismatch(&key.source) | row.destination.mismatch(&key.destination);
    ports | traits | mark | addresses == 0
}
