//! Keeps the forwarding plane's routes equal to the routes in force. Only wanted ones are written.

use super::Routes;
use crate::NodeId;
use crate::context::Context;
use crate::io::{Class, RouteEntry, RouteKey, Write};

fn key(node: NodeId) -> RouteKey {
    RouteKey { node: node.tag(), class: Class::DEFAULT }
}

impl Routes {
    pub fn install(&mut self, ctx: &mut Context, node: NodeId) {
        if self.active(node).is_some() && self.adopt_leftover(key(node)) {
            return self.want(ctx, node);
        }
        let gateway = self.is_gateway(node);
        let Some(destination) = self.get_mut(node) else { return };
        let needed = gateway || destination.is_wanted(ctx.now);
        let threshold = ctx.settings.preemptive.threshold();
        let entry = destination
            .candidates
            .first()
            .filter(|_| needed)
            .map(|it| (it.path.entry(threshold), it.shared));
        if entry != destination.installed {
            destination.installed = entry.clone();
            destination.upkeep.armed = true;
            ctx.write_route(key(node), entry);
        }
    }

    /// Writes the route again, which arms its sighting and repairs a map that has lost it.
    pub fn rewrite(&mut self, ctx: &mut Context, node: NodeId) {
        let Some(destination) = self.get_mut(node) else { return };
        destination.upkeep.armed = true;
        if destination.installed.is_some() {
            ctx.write_route(key(node), destination.installed.clone());
        }
    }

    /// Notes that there is traffic for `node`.
    pub fn want(&mut self, ctx: &mut Context, node: NodeId) {
        let Some(destination) = self.get_mut(node) else { return };
        if !destination.is_wanted(ctx.now) {
            destination.upkeep.begin(ctx.now);
            destination.upkeep.sightings = 0;
        }
        destination.used = ctx.now;
        self.install(ctx, node);
    }

    /// The forwarding plane has reported a packet on the route to `node`.
    pub fn sighted(&mut self, ctx: &mut Context, node: NodeId) {
        self.want(ctx, node);
        if let Some(destination) = self.get_mut(node) {
            destination.upkeep.armed = false;
            destination.upkeep.sightings = destination.upkeep.sightings.saturating_add(1);
        }
    }

    pub fn forget(&mut self, ctx: &mut Context, node: NodeId) {
        let Some(destination) = self.get_mut(node) else { return };
        destination.candidates.clear();
        self.install(ctx, node);
        self.destinations.remove(&node);
        self.by_tag.remove(&node.tag());
    }

    /// Keeps an earlier daemon's route in place, and arms its sighting.
    pub fn restore(&mut self, ctx: &mut Context, key: RouteKey, entry: RouteEntry) {
        self.leftovers.insert(key, entry.clone());
        ctx.write(Write::SetRoute(key, entry));
    }

    /// Arms those routes again, so that one in use is searched for until a search succeeds.
    pub fn rearm_leftovers(&self, ctx: &mut Context) {
        for (key, entry) in &self.leftovers {
            ctx.write(Write::SetRoute(*key, entry.clone()));
        }
    }

    /// Whether the forwarding plane still holds an earlier daemon's route for `key`.
    pub fn is_leftover(&self, key: RouteKey) -> bool {
        self.leftovers.contains_key(&key)
    }

    /// Hands a route over to whoever is about to write it. Returns whether it was a leftover.
    pub fn adopt_leftover(&mut self, key: RouteKey) -> bool {
        self.leftovers.remove(&key).is_some()
    }

    pub fn sweep_leftovers(&mut self, ctx: &mut Context) {
        for key in std::mem::take(&mut self.leftovers).into_keys() {
            ctx.write(Write::RemoveRoute(key));
        }
    }
}
