//! Unicast between a gateway and the nodes that are sending through it.
//!
//! A visit gives the gateway its route back without a flood. The answer keeps the visitor's picture
//! of the gateway fresh between advertisements.

use std::time::Duration;

use mesh_common::LinkLabel;

use crate::context::millis;
use crate::route::Via;
use crate::wire::{Status, Visit};
use crate::{Node, NodeId};

/// A little under the second in which a route's use is noticed again.
const VISIT_GAP: Duration = millis(800);

impl Node {
    /// Tells `node`, if it is a gateway, that we use it. `moved` says that the route is new.
    pub(crate) fn visit(&mut self, node: NodeId, moved: bool) {
        let now = self.ctx.now;
        let Some(known) = self.gateways.known.get_mut(&node) else { return };
        let Some(path) =
            self.routes.active(node).filter(|_| moved || now - known.visited >= VISIT_GAP)
        else {
            return;
        };
        known.visited = now;
        self.send(
            path.hops[0].label,
            Visit { report: self.own_report(self.ctx.stamp, path.clone()) },
        );
    }

    pub(crate) fn handle_visit(&mut self, label: LinkLabel, visit: Visit) {
        let Some((back, next)) = self.step_along(label, &visit.report.path) else { return };
        if let Some(next) = next {
            return self.send(next, visit);
        }
        self.learn(back.clone(), &visit.report, Via::Visit);
        self.want(back.last());
        self.send(label, Status { path: back, uplink: self.gateways.own.clone() });
    }

    pub(crate) fn handle_status(&mut self, label: LinkLabel, status: Status) {
        match self.step_along(label, &status.path) {
            Some((_, Some(next))) => self.send(next, status),
            Some((_, None)) => {
                self.set_gateway_uplink(
                    status.path.origin,
                    status.uplink,
                    "it says that its uplink is down",
                );
                self.review_gateways();
            }
            None => {}
        }
    }
}
