//! Keeps the forwarding plane's routes equal to the routes in force. Only wanted ones are written.

use mesh_common::NodeTag;

use crate::io::{Class, RouteKey, Write};
use crate::{Node, NodeId};

fn key(node: NodeId) -> RouteKey {
    RouteKey { node: node.tag(), class: Class::DEFAULT }
}

impl Node {
    pub(crate) fn install(&mut self, node: NodeId) {
        if self.routes.active(node).is_some() && self.leftovers.adopt_route(key(node)) {
            return self.want(node);
        }
        let gateway = self.gateways.is_working(node);
        let Some(destination) = self.routes.get_mut(node) else { return };
        let needed = gateway || destination.is_wanted(self.ctx.now);
        let threshold = self.ctx.settings.preemptive.threshold();
        let entry = destination.active().filter(|_| needed).map(|path| path.entry(threshold));
        if entry != destination.installed {
            destination.installed = entry.clone();
            destination.upkeep.armed = true;
            self.ctx.write(match entry {
                Some(entry) => Write::SetRoute(key(node), entry),
                None => Write::RemoveRoute(key(node)),
            });
        }
    }

    /// Writes the route again, which arms its sighting and repairs a map that has lost it.
    pub(crate) fn rewrite(&mut self, node: NodeId) {
        let Some(destination) = self.routes.get_mut(node) else { return };
        destination.upkeep.armed = true;
        if let Some(entry) = destination.installed.clone() {
            self.ctx.write(Write::SetRoute(key(node), entry));
        }
    }

    /// Notes that there is traffic for `node`.
    pub(crate) fn want(&mut self, node: NodeId) {
        let Some(destination) = self.routes.get_mut(node) else { return };
        if !destination.is_wanted(self.ctx.now) {
            destination.upkeep.begin(self.ctx.now);
        }
        destination.used = self.ctx.now;
        self.install(node);
    }

    pub(crate) fn route_used(&mut self, tag: NodeTag) {
        let known = self.routes.by_tag.get(&tag).copied();
        let Some(node) = known.filter(|node| self.routes.active(*node).is_some()) else {
            return self.leftover_used(tag);
        };
        self.want(node);
        if let Some(destination) = self.routes.get_mut(node) {
            destination.upkeep.armed = false;
        }
        self.visit(node, false);
    }

    pub(crate) fn forget_destination(&mut self, node: NodeId) {
        let Some(destination) = self.routes.get_mut(node) else { return };
        destination.candidates.clear();
        self.install(node);
        self.set_prefixes(node, &[]);
        self.routes.destinations.remove(&node);
        self.routes.by_tag.remove(&node.tag());
        self.ranking.end_round(node);
    }
}
