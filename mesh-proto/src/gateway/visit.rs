//! Unicast between a gateway and the nodes that are sending through it.
//!
//! A visit gives the gateway its route back without a flood. The answer keeps the visitor's picture
//! of the gateway fresh between advertisements.

use std::time::Duration;

use mesh_common::LinkLabel;

use crate::context::millis;
use crate::route::Via;
use crate::settings::MultipathMode;
use crate::wire::{Status, Visit};
use crate::{Node, NodeId};

/// A little under the second in which a route's use is noticed again.
const VISIT_GAP: Duration = millis(800);

impl Node {
    /// Tells `node`, if it is a gateway, that we use it. `at_once` ignores the last visit.
    pub(crate) fn visit(&mut self, node: NodeId, at_once: bool) {
        let now = self.ctx.now;
        let Some(known) = self.gateways.known.get_mut(&node) else { return };
        let due = at_once || known.usage.visited.is_none_or(|at| now - at >= VISIT_GAP);
        let Some(path) = self.routes.active(node).filter(|_| due) else { return };
        known.usage.visited = Some(now);
        let visit = Visit {
            report: self.own_report(self.ctx.stamp, path.clone()),
            sprays: self.ctx.settings.multipath.mode == MultipathMode::Packet,
        };
        self.send(path.hops[0].label, visit);
    }

    pub(crate) fn handle_visit(&mut self, label: LinkLabel, visit: Visit) {
        let Some((back, next)) = self.step_along(label, &visit.report.path) else { return };
        if let Some(next) = next {
            return self.send(next, visit);
        }
        self.learn(back.clone(), &visit.report, Via::Visit);
        self.want(back.last());
        if visit.sprays {
            self.gateways.sprayed_at = Some(self.ctx.now);
        }
        if self.gateways.decided {
            let (uplink, stamp) = (self.gateways.offer(), self.ctx.stamp);
            self.send(label, Status { path: back, stamp, uplink });
        }
    }

    pub(crate) fn handle_status(&mut self, label: LinkLabel, status: Status) {
        match self.step_along(label, &status.path) {
            Some((_, Some(next))) => self.send(next, status),
            Some((_, None)) => self.take_status(status),
            None => {}
        }
    }

    fn take_status(&mut self, status: Status) {
        let node = status.path.origin;
        // An advertisement may have overtaken it on another path.
        if self.gateways.latest(node).and_then(|stamp| stamp.follows(status.stamp)) != Some(true) {
            self.set_gateway_uplink(node, status.uplink, "it says that its uplink is down");
            self.review_gateways();
        }
    }
}
