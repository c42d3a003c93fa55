//! Packets that wait for a route: what is searched for on their behalf, and when they go on.

use std::net::IpAddr;

use super::{Discovery, serving};
use crate::NodeId;
use crate::event::EventKind;
use crate::io::{Command, GatewayEntry, Want};
use crate::mesh::Mesh;

/// How many of a prefix's other owners, the nearest ones, have routes kept ready.
const RIVALS: usize = 4;

impl Discovery {
    /// Finds an ordinary route for a held packet. `gateways` are those in the forwarding plane.
    pub fn handle_miss(&mut self, mesh: &mut Mesh, want: Want, gateways: &[GatewayEntry]) {
        let (node, address) = match want {
            Want::Address(address) => (mesh.directory.owner(address), Some(address)),
            Want::Route(key) => match mesh.node(key.node) {
                None => (None, mesh.directory.leftover_address(key.node)),
                node => (node, None),
            },
        };
        let held = match (node, address) {
            (Some(node), _) if node == mesh.ctx.id => false,
            (Some(node), _) => self.hold_for_node(mesh, node, want),
            (None, Some(address)) => self.hold_for_address(mesh, address, want, gateways),
            (None, None) => false,
        };
        if !held {
            mesh.ctx.command(Command::Reject(want));
        }
    }

    fn hold_for_node(&mut self, mesh: &mut Mesh, node: NodeId, want: Want) -> bool {
        mesh.want(node);
        self.ready_rivals(mesh, node);
        if mesh.routes.active(node).is_none() {
            return self.seek(mesh, node.0, true, Some(want));
        }
        let allowed = self.rewrites.take(mesh.ctx.now);
        if allowed {
            mesh.routes.rewrite(&mut mesh.ctx, node);
            mesh.ctx.command(Command::Release(want));
        }
        allowed
    }

    fn hold_for_address(
        &mut self,
        mesh: &mut Mesh,
        address: IpAddr,
        want: Want,
        gateways: &[GatewayEntry],
    ) -> bool {
        let (now, inside) = (mesh.ctx.now, mesh.directory.is_in_mesh(address));
        let known = matches!(want, Want::Route(_));
        if !known && !inside && serving(gateways, address).next().is_some() {
            let allowed = self.rewrites.take(now);
            allowed.then(|| mesh.ctx.command(Command::Release(want)));
            allowed
        } else if inside && mesh.directory.is_complete(now) {
            mesh.ctx.rare_event(EventKind::Unreachable, address, "no node has this address");
            false
        } else {
            self.seek(mesh, address, known, Some(want))
        }
    }

    /// Searches for `node` if there is no route to it.
    pub fn need(&mut self, mesh: &mut Mesh, node: NodeId) {
        if node != mesh.ctx.id && mesh.routes.active(node).is_none() {
            self.seek(mesh, node.0, true, None);
        }
    }

    /// Traffic goes to `node`. Other owners of its prefixes may be nearer, or be needed in a hurry.
    pub fn ready_rivals(&mut self, mesh: &mut Mesh, node: NodeId) {
        mesh.directory.review_shared(&mut mesh.ctx, &mesh.routes, node);
        let mut rivals: Vec<_> = mesh.directory.rivals(node).into_iter().collect();
        if rivals.len() > RIVALS {
            rivals
                .sort_by_cached_key(|it| self.plan(mesh, *it).map_or(u64::MAX, |plan| plan.cost.0));
        }
        for rival in rivals.into_iter().take(RIVALS) {
            self.need(mesh, rival);
        }
    }

    /// There is a route to `node` where there was none. Packets need not wait for their own reply.
    pub fn release_for(&mut self, mesh: &mut Mesh, node: NodeId) {
        let served =
            |target: IpAddr, _| target == node.0 || mesh.directory.owner(target) == Some(node);
        for target in self.holding(served) {
            let wants = self.take_wants(target);
            release(mesh, node, wants);
        }
    }

    /// Some of the prefixes of `node` have another owner now, or none. Its packets ask again.
    pub fn release_displaced(&mut self, mesh: &mut Mesh, node: NodeId) {
        self.take_wants(node.0)
            .into_iter()
            .for_each(|want| mesh.ctx.command(Command::Release(want)));
    }

    /// Lets packets ask again whose addresses have come to have an owner.
    pub fn release_owned(&mut self, mesh: &mut Mesh) {
        for target in self.holding(|target, known| !known && mesh.directory.owner(target).is_some())
        {
            self.take_wants(target)
                .into_iter()
                .for_each(|want| mesh.ctx.command(Command::Release(want)));
        }
    }

    /// Lets packets go that waited for a gateway, if there is one for them now.
    pub fn release_outbound(&mut self, mesh: &mut Mesh, gateways: &[GatewayEntry]) {
        let outside = |target| !mesh.directory.is_in_mesh(target);
        let served = |target, known: bool| {
            !known && outside(target) && serving(gateways, target).next().is_some()
        };
        for target in self.targets(served) {
            self.close(target);
            mesh.ctx.command(Command::Release(Want::Address(target)));
            self.search_ended(mesh, target, true);
        }
    }
}

/// Lets packets go on the route to `node`.
pub(super) fn release(mesh: &mut Mesh, node: NodeId, wants: Vec<Want>) {
    let Some(destination) = mesh.routes.get(node).filter(|_| !wants.is_empty()) else { return };
    if let Some(path) = destination.active().filter(|_| !destination.is_wanted(mesh.ctx.now)) {
        mesh.ctx.event(
            EventKind::RouteFound,
            node,
            format_args!("packets were waiting; now {path}"),
        );
    }
    mesh.want(node);
    wants.into_iter().for_each(|want| mesh.ctx.command(Command::Release(want)));
}
