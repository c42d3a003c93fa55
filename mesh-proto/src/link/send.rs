//! Sends control messages over links.

use mesh_common::LinkLabel;

use super::Links;
use crate::context::Context;
use crate::path::Path;
use crate::view::LinkState;
use crate::wire::Message;
use crate::{Mac, PortId};

impl Links {
    /// Sends a message to the neighbour on a link.
    pub fn send(&mut self, ctx: &mut Context, label: LinkLabel, message: impl Into<Message>) {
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

    pub fn broadcast(&mut self, ctx: &mut Context, message: impl Into<Message>) {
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
        (behind.last()?.back == label && works(label) && next.is_none_or(works))
            .then(|| (Path { origin: path.origin, hops: behind.to_vec() }.reversed(), next))
    }
}
