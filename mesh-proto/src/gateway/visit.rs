//! Unicast between a gateway and the nodes that are sending through it.
//!
//! A visit gives the gateway its route back without a flood. The answer keeps the visitor's picture
//! of the gateway fresh between advertisements.

use std::time::Duration;

use mesh_common::LinkLabel;

use super::{Gateways, Shares};
use crate::NodeId;
use crate::discovery::Discovery;
use crate::mesh::Mesh;
use crate::path::Path;
use crate::settings::MultipathMode;
use crate::units::millis;
use crate::wire::{Appendix, Capabilities, ItemKind, Status, Visit};

/// A little under the second in which a route's use is noticed again.
const VISIT_GAP: Duration = millis(800);

impl Gateways {
    /// Tells `node`, if it is a gateway, that we use it. `at_once` ignores the last visit.
    pub fn visit(&mut self, mesh: &mut Mesh, node: NodeId, at_once: bool) {
        let now = mesh.ctx.now;
        let shares = self.wanted_shares(mesh, node);
        let Some(known) = self.known.get_mut(&node) else { return };
        let due = at_once || known.usage.visited.is_none_or(|at| now - at >= VISIT_GAP);
        let Some(path) = mesh.routes.active(node).filter(|_| due) else { return };
        known.usage.visited = Some(now);
        let visit = Visit {
            report: mesh.directory.own_report(mesh.ctx.stamp, path.clone()),
            sprays: mesh.ctx.settings.multipath.mode == MultipathMode::Packet,
        };
        let mut appendix = Appendix::from(mesh.ctx.capabilities);
        if shares != Shares::default() {
            appendix.items = appendix.items.with(ItemKind::REPLY_SHARES, &shares);
        }
        known.usage.told = shares;
        mesh.send(path.hops[0].label, (visit, appendix));
    }

    /// Answers a visit that came over `label`, along `back`.
    pub fn welcome(
        &mut self,
        mesh: &mut Mesh,
        label: LinkLabel,
        back: Path,
        (visit, appendix): (&Visit, &Appendix),
    ) {
        mesh.want(back.last());
        let shares = appendix.items.get(ItemKind::REPLY_SHARES).unwrap_or_default();
        self.note_user(mesh.ctx.now, back.last(), shares);
        if visit.sprays {
            self.sprayed_at = Some(mesh.ctx.now);
        }
        if self.decided {
            let (uplink, stamp) = (self.offer(), mesh.ctx.stamp);
            let appendix = Appendix { shared: mesh.ctx.capabilities, items: self.own_items() };
            mesh.send(label, (Status { path: back, stamp, uplink }, appendix));
        }
    }

    pub fn handle_status(
        &mut self,
        mesh: &mut Mesh,
        discovery: &mut Discovery,
        label: LinkLabel,
        (status, appendix): (Status, Appendix),
    ) {
        match mesh.step_along(label, &status.path) {
            Some((_, Some(next))) => mesh.send(next, (status, appendix)),
            Some((_, None)) => self.take_status(mesh, discovery, status, &appendix),
            None => {}
        }
    }

    fn take_status(
        &mut self,
        mesh: &mut Mesh,
        discovery: &mut Discovery,
        status: Status,
        appendix: &Appendix,
    ) {
        let node = status.path.origin;
        // An advertisement may have overtaken it on another path.
        if self.latest(node).and_then(|stamp| stamp.follows(status.stamp)) != Some(true) {
            if let Some(known) = self.known.get_mut(&node) {
                known.usage.sprays_replies = appendix.shared.contains(Capabilities::SPRAYS_REPLIES);
            }
            self.note_load(mesh.ctx.now, node, status.uplink.as_ref(), &appendix.items);
            self.set_gateway_uplink(mesh, node, status.uplink, "it says that its uplink is down");
            self.review(mesh, discovery);
        }
    }
}
