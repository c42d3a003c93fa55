//! Whether a packet for which there is no gateway should wait for one.
//!
//! A client falls back to the other address family only once it has its error, so only a node that
//! has just joined the mesh makes it wait.

use std::net::IpAddr;
use std::time::Duration;

use super::Gateways;
use crate::event::EventKind;
use crate::io::{Command, GatewayEntry, Want};
use crate::mesh::Mesh;
use crate::units::secs;
use crate::{Families, Family, Time};

/// How long advertisements may take to reach a node after its first neighbour has.
const JOINING: Duration = secs(3);
/// A node that has heard no neighbour for this many hello intervals has left the mesh.
const ALONE: u32 = 4;

#[derive(Default)]
pub(super) struct Absence {
    /// From when on nothing waits. `None` until the node has joined.
    since: Families<Option<Time>>,
    last_hello: Option<Time>,
}

impl Absence {
    /// A hello has come over a usable link.
    pub fn note_hello(&mut self, now: Time, interval: Duration) {
        if self.last_hello.replace(now).is_none_or(|last| now - last > interval * ALONE) {
            self.since = Families([Some(now + JOINING); 2]);
        }
    }

    pub fn note_change(&mut self, now: Time, before: &[GatewayEntry], after: &[GatewayEntry]) {
        for family in Family::ALL {
            if serve(before, family) && !serve(after, family) {
                self.since[family] = Some(now);
            }
        }
    }
}

fn serve(entries: &[GatewayEntry], family: Family) -> bool {
    entries.iter().any(|entry| entry.serves(family))
}

impl Gateways {
    /// Rejects what is held for `address`, if it needs a gateway and none can be expected.
    pub fn refuse(&self, mesh: &mut Mesh, address: IpAddr) -> bool {
        let family = Family::of(address);
        let refused = self.absence.since[family].is_some_and(|since| mesh.ctx.now >= since)
            && !serve(self.entries(), family)
            && !mesh.directory.is_in_mesh(address)
            && mesh.directory.owner(address).is_none();
        if refused {
            let reason = "it is outside the mesh, and no gateway is known";
            mesh.ctx.rare_event(EventKind::Unreachable, address, reason);
            mesh.ctx.command(Command::Reject(Want::Address(address)));
        }
        refused
    }
}
