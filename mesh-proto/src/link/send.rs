//! Sends control messages over links.

use mesh_common::LinkLabel;

use super::{Link, Links, parts};
use crate::context::Context;
use crate::path::Path;
use crate::view::LinkState;
use crate::wire::{Capabilities, Message, Parcel};
use crate::{Mac, PortId};

impl Links {
    /// Sends a message to one neighbour on `port`, or to all. It is split for those who can join it
    /// if it is too large for them, and goes whole to the others if the port can carry it.
    pub fn transmit(&mut self, ctx: &mut Context, port: PortId, to: Mac, parcel: &Parcel) {
        if self.would_offer_closed_way(ctx, port, &parcel.message) {
            return;
        }
        let (Some(own), bytes) = (self.port(port), parcel.encode()) else { return };
        if parts::fits(&bytes, 0) {
            return self.seal(ctx, port, to, &bytes);
        }
        let hears = |link: &&Link| link.port == port && (to == link.mac || to == Mac::BROADCAST);
        let joins = |link: &&Link| link.peer.capabilities.contains(Capabilities::ITEMS);
        let hearers = || self.table.iter().filter(hears);
        let mtu = hearers().filter(joins).map(|link| link.usable_mtu(own)).min();
        let split_at = mtu.filter(|mtu| !parts::fits(&bytes, *mtu));
        let needed_whole = split_at.is_none() || hearers().any(|link| !joins(&link));
        if needed_whole && parts::fits(&bytes, own.mtu) {
            self.seal(ctx, port, to, &bytes);
        }
        if let Some(mtu) = split_at {
            self.splits = self.splits.wrapping_add(1);
            for part in parts::split(&bytes, self.splits, mtu) {
                self.seal(ctx, port, to, &Message::from(part).encode());
            }
        }
    }

    /// Sends a message to the neighbour on a link.
    pub fn send(&mut self, ctx: &mut Context, label: LinkLabel, message: impl Into<Parcel>) {
        if let Some(link) = self.table.get(label) {
            self.transmit(ctx, link.port, link.mac, &message.into());
        }
    }

    /// The ports on which a flood has someone to reach.
    pub fn flood_ports(&self) -> Vec<PortId> {
        let reaches =
            |port: &PortId| self.table.iter().any(|link| link.port == *port && link.hop.is_some());
        self.ports.keys().copied().filter(reaches).collect()
    }

    pub fn broadcast(&mut self, ctx: &mut Context, message: impl Into<Parcel>) {
        let message = message.into();
        for port in self.flood_ports() {
            self.transmit(ctx, port, Mac::BROADCAST, &message);
        }
    }

    /// For a message that came over `label` and travels along `path`: the way back to its origin,
    /// and the next link unless it ends here.
    pub fn step_along(
        &self,
        ctx: &Context,
        label: LinkLabel,
        path: &Path,
    ) -> Option<(Path, Option<LinkLabel>)> {
        let (behind, ahead) = path.hops.split_at(path.position(ctx.id)?);
        let next = ahead.first().map(|hop| hop.label);
        let works = |label| self.table.get(label).is_some_and(|link| link.state != LinkState::Down);
        let open = |next| works(next) && self.relays(label) && self.relays(next);
        (behind.last()?.back == label && works(label) && next.is_none_or(open))
            .then(|| (Path { origin: path.origin, hops: behind.to_vec() }.reversed(), next))
    }
}
