//! Takes over a forwarding plane that an earlier daemon left running.
//!
//! Its routes name nodes only by tag and carry no metrics, so they are not learned. They stay in
//! place until a discovery replaces them, and are swept away if none has after a while.

use std::time::Duration;

use super::Node;
use crate::Time;
use crate::io::{Restored, SavedRank};
use crate::units::secs;

const SWEEP_AFTER: Duration = secs(15);

impl Node {
    /// Takes over what an earlier daemon left. It must come before the first frame or time-out.
    pub fn restore(&mut self, now: Time, restored: Restored) {
        self.at(now, |Self { mesh, gateways, sweep_at, .. }| {
            for entry in restored.links {
                mesh.links.restore_link(&mut mesh.ctx, entry);
            }
            for (key, entry) in restored.routes {
                mesh.routes.restore(&mut mesh.ctx, key, entry);
            }
            mesh.directory.restore(restored.prefixes);
            gateways.set_leftovers(restored.gateways);
            *sweep_at = Some(now + SWEEP_AFTER);
        });
    }

    pub(super) fn sweep_leftovers(&mut self) {
        let mesh = &mut self.mesh;
        if self.sweep_at.take_if(|at| *at <= mesh.ctx.now).is_some() {
            mesh.directory.sweep_leftovers(&mut mesh.ctx);
            mesh.routes.sweep_leftovers(&mut mesh.ctx);
            self.gateways.set_leftovers(Vec::new());
        }
    }

    pub fn saved_ranking(&self) -> Vec<SavedRank> {
        self.ranking.saved()
    }

    pub fn load_ranking(&mut self, now: Time, saved: Vec<SavedRank>) {
        self.at(now, |node| node.ranking.load(&mut node.mesh.ctx, saved));
    }
}
