//! Keeps the packets that carry a mesh interface out of the mesh, where they would keep a dead link
//! up at the cost of the links that work.

use mesh_common::DropReason;
use mesh_common::maps::UnderlayKey;

use crate::kernel::{self, Table};
use crate::maps::UNDERLAYS;
use crate::packet::Packet;

#[inline(always)]
pub fn refuse(Packet { key, .. }: &Packet) -> Result<(), DropReason> {
    let find = |address, port, is_source| {
        let key = UnderlayKey { address, port, protocol: key.protocol, is_source };
        kernel::lend(key, |key| UNDERLAYS.entry(key))
    };
    let found = find(key.destination, key.destination_port, 0)
        .or_else(|| find(key.source, key.source_port, 1));
    found.map_or(Ok(()), |refused_ms| {
        *refused_ms = kernel::now_ms();
        Err(DropReason::LinkLoop)
    })
}
