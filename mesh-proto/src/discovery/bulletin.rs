//! Forwards bulletins: floods whose content a relay need not know.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Discovery;
use crate::Time;
use crate::event::Counter;
use crate::mesh::Mesh;
use crate::units::secs;
use crate::wire::{Appendix, Bulletin, Stamp};

/// Longer than any copy can be under way.
const MEMORY: Duration = secs(10);
const MAX_SEEN: usize = 2048;

#[derive(Default)]
pub(super) struct Bulletins(BTreeMap<Stamp, Time>);

impl Bulletins {
    pub fn expire(&mut self, now: Time) {
        self.0.retain(|_, at| now - *at < MEMORY);
    }
}

impl Discovery {
    pub fn handle_bulletin(&mut self, mesh: &mut Mesh, bulletin: Bulletin, appendix: Appendix) {
        let (now, seen) = (mesh.ctx.now, &mut self.bulletins.0);
        if bulletin.origin == mesh.ctx.id || seen.contains_key(&bulletin.stamp) {
            return;
        } else if seen.len() >= MAX_SEEN {
            return mesh.ctx.table_full("bulletins");
        } else if !self.allow_flood(now, bulletin.origin) {
            return mesh.ctx.count(Counter::FloodsLimited);
        }
        self.bulletins.0.insert(bulletin.stamp, now);
        if let Some(hops_left) = bulletin.hops_left.checked_sub(1).filter(|left| *left > 0) {
            mesh.ctx.count(Counter::FloodsForwarded);
            mesh.links.broadcast(&mut mesh.ctx, (Bulletin { hops_left, ..bulletin }, appendix));
        }
    }
}
